"""Voltages to aim for, made from spike times."""

import numpy as np

from odesim.errors import InputError
from odesim.fitting.forecast.experiment import DT
from odesim.fitting.forecast.spikes import spike_times
from odesim.recording import Array

BASELINE_MV = -65.0
_BEFORE, _AFTER = 20, 40  # samples of the waveform around its peak
_MEAN_INTERVAL_MS, _LEAST_INTERVAL_MS = 50.0, 10.0


def mean_spike(voltage: Array, threshold: float) -> Array:
    """The mean of a trace's spikes, aligned on their peaks."""
    crossings = (spike_times(voltage, DT, threshold) / DT).astype(int)
    peaks = [n + int(voltage[n : n + _BEFORE].argmax()) for n in crossings]
    whole = [
        voltage[n - _BEFORE : n + _AFTER] for n in peaks if _BEFORE <= n <= len(voltage) - _AFTER
    ]
    if not whole:
        raise InputError(
            f"The neuron never spikes through {threshold:g} mV, so there is no waveform to aim "
            "for. Lower the threshold (train.threshold)."
        )
    return np.mean(whole, axis=0)


def spike_trains(waveform: Array, trials: int, samples: int, rng: np.random.Generator) -> Array:
    """The waveform on a flat baseline, at Poisson times with a dead time, 20 times a second."""
    target = np.full((trials, samples), BASELINE_MV)
    for row in target:
        count = round(samples * DT / _LEAST_INTERVAL_MS) + 1
        waits = rng.exponential(_MEAN_INTERVAL_MS - _LEAST_INTERVAL_MS, count)
        peaks = np.round(np.cumsum(waits + _LEAST_INTERVAL_MS) / DT).astype(int)
        for peak in peaks[peaks <= samples - _AFTER]:
            row[peak - _BEFORE : peak + _AFTER] = waveform
    return target
