"""Free-running forecasts on held-out data, beside the forecast that the voltage stays as it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odesim.errors import InputError, check_number
from odesim.fitting.forecast.base import Forecaster, diverged
from odesim.fitting.forecast.compiled import run_free
from odesim.fitting.forecast.spikes import isi_distance, spike_distance, spike_times
from odesim.fitting.forecast.windows import stretches
from odesim.recording import Array, Recording

HORIZONS_MS = (0.5, 2.0, 10.0, 50.0)


@dataclass(frozen=True)
class Errors:
    """`mse` is in mV². A forecast that diverged has an infinite one, and NaN for distances."""

    mse: float
    isi_distance: float
    spike_distance: float
    spikes: int


@dataclass(frozen=True, eq=False)
class Score:
    """
    Attributes:
        forecast, persistence: The errors over whole stretches, each begun from its first samples.
        horizons: For forecasts begun afresh every so many ms, the mean squared errors of the
            forecaster and of persistence.
        spikes: In the data.
        variance: Of the voltage, which is the error of the best constant in hindsight.
        traces: For each stretch, (3, samples) of current, voltage and forecast.
    """

    forecast: Errors
    persistence: Errors
    horizons: dict[float, tuple[float, float]]
    spikes: int
    variance: float
    traces: list[Array]
    notes: tuple[str, ...]


def hold_out(
    recordings: Sequence[Recording], share: float = 0.25
) -> tuple[list[Recording], list[Recording]]:
    """The start of each sweep to train on, and its last `share` to score on."""
    check_number("held_out", share, at_least=0.01, at_most=0.9)
    early, late = [], []
    for recording in recordings:
        counted = np.flatnonzero(recording.counted)
        if len(counted) < 2:
            raise InputError(f"{recording.name} is too short to split. Give longer sweeps.")
        cut = counted[np.clip(round(len(counted) * (1 - share)), 1, len(counted) - 1)]
        early.append(_part(recording, 0, cut))
        late.append(_part(recording, cut, len(recording)))
    return early, late


def score(forecaster: Forecaster, recordings: Sequence[Recording], threshold: float = 0.0) -> Score:
    """`threshold` is the voltage whose upward crossing is a spike, in mV."""
    dt, length = forecaster.dt, forecaster.length
    windows = stretches(recordings, dt, forecaster.unit).windows(length)
    index, age, now = np.arange(len(windows)), windows.age, windows.rows[:, 0]
    horizons = {}
    for samples in sorted({max(1, round(ms / dt)) for ms in HORIZONS_MS}):
        ahead, held = run_free(forecaster, windows, samples), now[index - age % samples]
        horizons[round(samples * dt, 9)] = _mse(ahead, windows.after), _mse(held, windows.after)

    cuts = np.flatnonzero(windows.first)[1:]
    later = run_free(forecaster, windows)
    truth = np.split(windows.after, cuts)
    persistence = compare(np.split(now[index - age], cuts), truth, dt, threshold)
    spikes = sum(len(spike_times(voltage, dt, threshold)) for voltage in truth)
    notes = []
    if (lost := np.isnan(later)).any():
        notes.append(diverged((length + age[lost].min()) * dt))
    low, high = forecaster.span
    if (outside := np.mean((now < low - 1) | (now > high + 1))) > 0.01:
        notes.append(
            f"{outside:.0%} of the held-out voltage lies outside the {low:.3g} to {high:.3g} mV "
            "seen in training, where a forecaster can only guess."
        )
    if not spikes:
        notes.append("The held-out data have no spikes, so the distances say little.")
    return Score(
        compare(np.split(later, cuts), truth, dt, threshold),
        persistence,
        horizons,
        spikes,
        float(windows.after.var()),
        np.split(np.stack([windows.rows[:, length], windows.after, later]), cuts, axis=1),
        tuple(notes),
    )


def compare(traces: Sequence[Array], truth: Sequence[Array], dt: float, threshold: float) -> Errors:
    """Over all stretches, each weighted by its length."""
    mse = _mse(np.concatenate(traces), np.concatenate(truth))
    distances, spikes = [], 0
    for pair in zip(traces, truth, strict=True):
        trains = [spike_times(voltage, dt, threshold) for voltage in pair]
        spikes += len(trains[0])
        duration = len(pair[0]) * dt
        distances.append(
            [f(trains[0], trains[1], duration) for f in (isi_distance, spike_distance)]
        )
    isi, spike = np.average(distances, axis=0, weights=[len(voltage) for voltage in truth])
    if math.isinf(mse):
        isi = spike = math.nan
    return Errors(mse, float(isi), float(spike), spikes)


def _mse(forecast: Array, truth: Array) -> float:
    return math.inf if np.isnan(forecast).any() else float(np.mean((forecast - truth) ** 2))


def _part(recording: Recording, start: int, stop: int) -> Recording:
    whole = recording.stimulus
    stimulus = replace(whole, input=whole.input[start:stop], start=whole.start + start * whole.dt)
    output, mask = recording.output[start:stop], recording.counted[start:stop]
    return replace(recording, stimulus=stimulus, output=output, mask=mask, repeats=None)
