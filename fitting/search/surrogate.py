"""A small surrogate for the recordings, on which trying many starts is cheap.

A response changes fast just after its input does, and ever more slowly later. So each stretch of
held input is cut into panels that double in length. A panel's samples are replaced by a few nodes
of the polynomial that fits them best, weighted so that sums over nodes equal sums over samples.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby, islice

import numpy as np

from odesim.prediction.experiment import Experiment, Sweep, lead_of
from odesim.recording import Array

# A panel's nodes. They lie near those of Lobatto's rule, which is what makes so few enough, and
# the steps between them are powers of two, whose propagators follow from each other.
_NODES = np.array([0, 1, 3, 5, 6])
#: How often panels may double in length: if the response only relaxes, if that has a delay, which
#: is interpolated between the nodes, and if it may spike or oscillate.
RELAXING, DELAYED, RESTLESS = 10, 3, 1
# The surrogate costs at most this many samples, where each new input level costs _LEVEL_COST.
_BUDGET, _LEVEL_COST = 12_000, 20
_BLOCK, _FLAT = 16, 0.05


def surrogate(experiment: Experiment, doublings: int) -> Experiment:
    """As many of the experiment's recordings as the budget allows, decimated.

    A recording's repeats after the first start in nearly the same state, so their mean stands for
    them. Where a recording is left out, the next goes on from the state that an earlier one left.
    """
    recordings = [
        _merged(list(sweeps)) for _, sweeps in groupby(experiment.sweeps, lambda s: s.recording)
    ]
    decimated = iter(_decimated([sweep for sweeps in recordings for sweep in sweeps], doublings))
    every, left = [list(islice(decimated, len(sweeps))) for sweeps in recordings], _BUDGET
    kept: dict[int, list[Sweep]] = {}
    for place in _spread_out(len(every)):
        cost = np.cumsum(1 + _LEVEL_COST * _new_levels(every[place][0].input))
        if cost[-1] > left:
            if not kept:
                end = int(np.searchsorted(cost, left)) + 1
                kept[place] = [_part(sweep, slice(end)) for sweep in every[place]]
            break
        kept[place] = every[place]
        left -= cost[-1]
    return Experiment(tuple(sweep for place in sorted(kept) for sweep in kept[place]))


def without_lead(sweep: Sweep) -> Sweep:
    """For a model that stays at rest until the input changes: one sample stands for that time."""
    if (lead := lead_of(sweep.input, tolerance=0)) < 2:
        return sweep
    short = _part(sweep, slice(lead - 1, None))
    weight, target = short.weight.copy(), short.target.copy()
    weight[0] = sweep.weight[:lead].sum()
    target[0] = sweep.weight[:lead] @ sweep.target[:lead] / (weight[0] or 1)
    return replace(short, target=target, weight=weight)


def _part(sweep: Sweep, which: slice) -> Sweep:
    arrays = {name: getattr(sweep, name)[which] for name in ("step", "input", "target", "weight")}
    return replace(sweep, **arrays)


def _merged(repeats: list[Sweep]) -> list[Sweep]:
    if len(repeats) < 3:
        return repeats
    first, *later = repeats
    target, number = (np.mean([getattr(s, n) for s in later], 0) for n in ("target", "number"))
    return [
        first,
        replace(later[0], target=target, weight=first.weight * len(later), number=number),
    ]


def _spread_out(count: int) -> list[int]:
    """The newest first, then such that every beginning of the list covers the whole range."""
    return sorted(range(count), key=lambda place: ((count - 1 - place) * 0.6180339887) % 1)


def _new_levels(u: Array) -> np.ndarray:
    first = np.zeros(len(u), dtype=bool)
    first[np.unique(u.sum(axis=1), return_index=True)[1]] = True
    return first


def _levelled(u: Array) -> Array:
    """A measured or smooth input, with each block that is nearly flat replaced by its mean."""
    if np.count_nonzero(u[1:] != u[:-1]) < len(u) / 4:
        return u
    u = u.copy()
    blocks = u[: len(u) // _BLOCK * _BLOCK].reshape(-1, _BLOCK, u.shape[1])
    flat = (np.ptp(blocks, axis=1) <= _FLAT * np.ptp(u, axis=0)).all(axis=1)
    blocks[flat] = blocks[flat].mean(axis=1, keepdims=True)
    return u


def _decimated(sweeps: Sequence[Sweep], doublings: int) -> list[Sweep]:
    """All at once, laid end to end. Each has even steps, and one weight where it counts."""
    u = np.concatenate([_levelled(sweep.input) for sweep in sweeps])
    y = np.concatenate([sweep.target for sweep in sweeps])
    counted = np.concatenate([sweep.weight for sweep in sweeps])
    ends = np.cumsum([len(sweep) for sweep in sweeps])
    last = np.append((u[1:] != u[:-1]).any(axis=1) | (counted[1:] != counted[:-1]), True)
    last[ends - 1] = True

    kept, nodes, weights, sums = np.ones(len(y), dtype=bool), [], [], []
    for stride, begins in _panels(np.flatnonzero(last), doublings):
        shares, to_sums = _rule(stride)
        inside = begins[:, None] + np.arange(to_sums.shape[1])
        kept[inside[:, 1:-1]] = False
        nodes.append((begins[:, None] + stride * _NODES).ravel())
        weights.append(np.tile(shares, len(begins)))
        sums.append((to_sums @ y[inside]).reshape(-1, y.shape[1]))
    plain = np.flatnonzero(kept)
    places, index = np.unique(np.concatenate([plain, *nodes]), return_inverse=True)
    weight = np.bincount(index, np.concatenate([np.ones(len(plain)), *weights]))
    total = np.stack([np.bincount(index, part) for part in np.concatenate([y[plain], *sums]).T], 1)

    steps, targets = np.diff(places, append=len(y)), total / weight[:, None]
    parts = {"input": u[places], "target": targets, "weight": weight * counted[places]}
    edges = [0, *np.searchsorted(places, ends)]
    return [
        replace(sweep, step=steps[a:b] * sweep.step[0], **{k: v[a:b] for k, v in parts.items()})
        for sweep, a, b in zip(sweeps, edges, edges[1:], strict=False)
    ]


def _panels(lasts: np.ndarray, doublings: int) -> list[tuple[int, np.ndarray]]:
    """(stride, the first samples of its panels), for stretches that end at those samples.

    No panel is longer than the part of its stretch before it. So there are one or two of each
    length, as the stretch's binary digits ask, and as many of the longest as it takes.
    """
    span = _NODES[-1]
    room = (np.diff(lasts, prepend=-1) - 1) // span
    ends, room, panels = lasts[room > 1], room[room > 1], []
    for stride in 2 ** np.arange(doublings, -1, -1):
        if (count := np.maximum(room // stride - 1, 0)).any():
            within = np.arange(count.sum()) - np.repeat(np.cumsum(count), count)
            panels.append((int(stride), np.repeat(ends, count) + within * stride * span))
            ends, room = ends - count * stride * span, room - count * stride
    return panels


@cache
def _rule(stride: int) -> tuple[Array, Array]:
    """A panel's weights, and the matrix that turns its samples into weighted values at the nodes.

    Half of each end sample is the panel's. It takes that from the whole, which stays a node.
    """
    at = np.linspace(-1, 1, stride * _NODES[-1] + 1)
    powers = np.vander(at, len(_NODES))
    basis = powers @ np.linalg.inv(powers[stride * _NODES])
    shared = basis.T * np.concatenate([[0.5], np.ones(len(at) - 2), [0.5]])
    weight = shared.sum(axis=1)
    to_sums = weight[:, None] * np.linalg.solve(shared @ basis, shared)
    for end in (0, -1):
        weight[end] -= 0.5
        to_sums[end, end] -= 0.5
    return weight, to_sums
