"""A small stand-in for the recordings, on which trying many starts is cheap.

A response changes fast just after its input does, and slowly later. So samples are kept densely
after each change and sparsely later, each with the mean and the weight of those it stands for.
"""

from collections.abc import Sequence

import numpy as np

from odesim.recording import Array, Recording
from odesim.solvers.sensitivity import Sweep

# (samples in one step, samples since the change before it is allowed), longest first.
_STEPS = ((256, 8192), (16, 64), (4, 16))
_FEWEST_STEPS = 3  # each length of step costs a propagator, which fewer would not repay
# The stand-in costs at most this many samples, where each new input level costs _LEVEL_COST.
_BUDGET, _LEVEL_COST = 12_000, 20
_BLOCK, _FLAT = 16, 0.05


def thinned(recordings: Sequence[Recording]) -> dict[int, Sweep]:
    """Stand-ins for as many of the recordings as the budget allows, by their place in the list."""
    sweeps: dict[int, Sweep] = {}
    left = _BUDGET
    for place in _spread_out(len(recordings)):
        sweep = _thin(recordings[place])
        cost = np.cumsum(1 + _LEVEL_COST * _new_levels(sweep.input))
        if cost[-1] > left:
            if not sweeps:
                keep = slice(int(np.searchsorted(cost, left)) + 1)
                parts = (sweep.step, sweep.input, sweep.target, sweep.weight)
                sweeps[place] = Sweep(*(part[keep] for part in parts))
            break
        sweeps[place] = sweep
        left -= cost[-1]
    return dict(sorted(sweeps.items()))


def _spread_out(count: int) -> list[int]:
    """The newest first, then such that every beginning of the list covers the whole range."""
    return sorted(range(count), key=lambda place: ((count - 1 - place) * 0.6180339887) % 1)


def _new_levels(u: Array) -> np.ndarray:
    first = np.zeros(len(u), dtype=bool)
    first[np.unique(u.sum(axis=1), return_index=True)[1]] = True
    return first


def _changes(u: Array) -> np.ndarray:
    return np.flatnonzero((u[1:] != u[:-1]).any(axis=1)) + 1


def _levelled(u: Array) -> Array:
    """A measured or smooth input, with each block that is nearly flat replaced by its mean."""
    if len(_changes(u)) < len(u) / 4:
        return u
    u = u.copy()
    blocks = u[: len(u) // _BLOCK * _BLOCK].reshape(-1, _BLOCK, u.shape[1])
    flat = (np.ptp(blocks, axis=1) <= _FLAT * np.ptp(u, axis=0)).all(axis=1)
    blocks[flat] = blocks[flat].mean(axis=1, keepdims=True)
    return u


def _thin(recording: Recording) -> Sweep:
    count = len(recording)
    u = _levelled(recording.stimulus.input.reshape(count, -1))
    edges = np.concatenate([[0], _changes(u), [count - 1]])
    kept = np.ones(count, dtype=bool)
    for run in np.flatnonzero(np.diff(edges) >= _STEPS[-1][1] + _FEWEST_STEPS * _STEPS[-1][0]):
        begin, end = edges[run], edges[run + 1]
        for step, wait in _STEPS:
            if (steps := (end - begin - wait) // step) >= _FEWEST_STEPS:
                kept[end - steps * step : end].reshape(steps, step)[:, 1:] = False
                end -= steps * step
    places = np.flatnonzero(kept)
    before, after = np.diff(places, prepend=-1), np.diff(places, append=count)
    reach = np.minimum(before, after) // 2

    def window_sums(values: np.ndarray) -> Array:
        sums = np.concatenate([np.zeros((1, values.shape[1])), np.cumsum(values, axis=0)])
        return sums[places + reach + 1] - sums[places - reach]

    counted = recording.counted[:, None]
    present = window_sums(counted)
    means = window_sums(np.where(counted, recording.output.reshape(count, -1), 0))
    weight = (before + after) / 2 * (present[:, 0] == 2 * reach + 1)
    return Sweep(after * recording.stimulus.dt, u[places], means / np.maximum(present, 1), weight)
