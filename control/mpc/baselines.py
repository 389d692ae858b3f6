"""The simple controllers that MPC is measured against, each tuned on trials of its own."""

import itertools

import numpy as np

from odesim.control.mpc.plant import Feedback, Plant
from odesim.fitting.forecast.experiment import DT
from odesim.fitting.forecast.spikes import count_met, spike_times
from odesim.recording import Array

# A gain of C / dt, which is 10, would close a passive cell's error in one sample. Past twice that
# the current chatters between its limits, but an open membrane in a spike may still gain by it.
_GAINS, _LEADS = (2, 4, 6, 8, 10, 12, 14, 17, 20, 22, 25, 30, 40, 60), (0, 1, 2)
_HEIGHTS, _PULSE_LEADS_MS = (
    (0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0),
    (0.3, 0.5, 0.8, 1.2, 1.8, 2.5),
)
PULSE_MS = 2.0


def proportional(target: Array, gain: Array | float, lead: int | Array, limit: float) -> Feedback:
    """The current is `gain` times the gap to the target `lead` samples ahead."""
    rows, last = np.arange(len(target)), target.shape[1] - 1

    def feedback(n: int, voltage: Array) -> Array:
        gap = target[rows, np.minimum(n + lead, last)] - voltage
        return (gain * gap).clip(-limit, limit)

    return feedback


def tune_proportional(plant: Plant, target: Array, limit: float) -> tuple[float, int]:
    """The gain and the lead with the least squared error."""
    options = list(itertools.product(_GAINS, (lead + plant.delay for lead in _LEADS)))
    gains, leads = (np.repeat(column, len(target)) for column in zip(*options, strict=True))
    targets = np.tile(target, (len(options), 1))
    voltage, _ = plant.repeated(len(options)).run(proportional(targets, gains, leads, limit))
    return options[((voltage - targets) ** 2).reshape(len(options), -1).mean(axis=1).argmin()]


def pulses(target: Array, height: float, lead_ms: float, threshold: float) -> Array:
    """A pulse that starts `lead_ms` before each of the target's spikes."""
    current = np.zeros_like(target)
    for row, wanted in zip(current, target, strict=True):
        for time in spike_times(wanted, DT, threshold):
            start = max(0, round((time - lead_ms) / DT))
            row[start : start + round(PULSE_MS / DT)] = height
    return current


def tune_pulses(plant: Plant, target: Array, limit: float, threshold: float) -> tuple[float, float]:
    """The height and the lead with the fewest missed and extra spikes, and then the least error."""
    options = list(itertools.product((limit * share for share in _HEIGHTS), _PULSE_LEADS_MS))
    currents = np.concatenate([pulses(target, *option, threshold) for option in options])
    voltages = plant.repeated(len(options)).play(currents)[0].reshape(-1, *target.shape)
    wanted = [spike_times(row, DT, threshold) for row in target]

    def faults(voltage: Array) -> tuple[int, float]:
        trains = [spike_times(row, DT, threshold) for row in voltage]
        met = sum(map(count_met, wanted, trains))
        return sum(map(len, wanted + trains)) - 2 * met, float(np.mean((voltage - target) ** 2))

    return options[min(range(len(options)), key=lambda index: faults(voltages[index]))]
