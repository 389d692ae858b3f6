"""Spike times, and how far apart two trains are. All times are in ms, from zero.

The distances are those of Kreuz et al., with the edge corrections that PySpike uses.
"""

import numpy as np

from odesim.recording import Array

# A noisy trace may cross the threshold twice in one spike.
_REFRACTORY_MS = 1.0


def spike_times(voltage: Array, dt: float, threshold: float = 0.0) -> Array:
    """The upward crossings of the threshold, interpolated between samples."""
    before = np.flatnonzero((voltage[:-1] <= threshold) & (voltage[1:] > threshold))
    low, high = voltage[before], voltage[before + 1]
    times = dt * (before + (threshold - low) / (high - low))
    return times[np.diff(times, prepend=-np.inf) > _REFRACTORY_MS]


def count_met(target: Array, train: Array, window: float = 1.0) -> int:
    """How many target spikes have a spike of their own within the window."""
    met = free = 0
    for time in target:
        free = max(free, int(np.searchsorted(train, time - window)))
        if free < len(train) and train[free] <= time + window:
            met, free = met + 1, free + 1
    return met


def isi_distance(first: Array, second: Array, duration: float) -> float:
    """The mean relative difference of the current interspike intervals, from 0 to 1."""
    trains, middles, weights = _pieces(first, second, duration)
    a, b = (_interval(train, middles, duration) for train in trains)
    return float(weights @ (abs(a - b) / np.maximum(a, b)))


def spike_distance(first: Array, second: Array, duration: float) -> float:
    """The mean offset between nearest spikes, relative to the local intervals, from 0 to 1."""
    trains, middles, weights = _pieces(first, second, duration)
    a, b = (_interval(train, middles, duration) for train in trains)
    offset_a, offset_b = (
        np.interp(middles, own, _nearest(own, _extended(other, duration)))
        for own, other in (trains, trains[::-1])
    )
    # The profile is linear between spikes, so its value at the middle is its mean.
    return float(weights @ (2 * (offset_a * b + offset_b * a) / (a + b) ** 2))


def _pieces(first: Array, second: Array, duration: float) -> tuple[list[Array], Array, Array]:
    """The trains, and the middle and the share of each stretch between spikes of either.

    A train with no spike after time zero counts as having one at each end.
    """
    ends = np.array([0.0, duration])
    trains = [np.unique(train) if np.any(train) else ends for train in (first, second)]
    edges = np.unique(np.concatenate([ends, *trains]))
    return trains, (edges[1:] + edges[:-1]) / 2, np.diff(edges) / duration


def _extended(train: Array, duration: float) -> Array:
    """With a spike beyond each end, at least as far off as the neighbouring interval."""
    first, last = np.diff(train)[[0, -1]] if len(train) > 1 else (0, 0)
    return np.r_[min(0, train[0] - first), train, max(duration, train[-1] + last)]


def _interval(train: Array, times: Array, duration: float) -> Array:
    return np.diff(_extended(train, duration))[np.searchsorted(train, times, side="right")]


def _nearest(times: Array, train: Array) -> Array:
    after = np.searchsorted(train, times).clip(1, len(train) - 1)
    return np.minimum(abs(train[after] - times), abs(train[after - 1] - times))
