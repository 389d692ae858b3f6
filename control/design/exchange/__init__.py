"""Coordinate exchange: gives each step of a stimulus in turn the best level on a grid.

Unlike a gradient, it sees across the whole range of a level, so it leaves many local optima behind.
"""

import math
import time
from collections.abc import Sequence
from functools import cache

import numpy as np

from odesim.compiler import Holds, aligned_zeros, holds
from odesim.control.design.exchange.kernel import form_size, sweep
from odesim.control.design.space import StimulusSpace
from odesim.recording import Array
from odesim.solvers.system import System

_INTERVALS, _COARSE = 64, 4  # of the grid, and how many of them a coarse sweep takes at once
_PATIENCE, _SLIGHT = 2, 1e-3  # it ends once that many sweeps add less than this share to the best
_FEWEST_AGREE = 8  # it also ends once half of the rows, and this many, are that near the best
# Past these, the kernel takes too long to compile, or its tables take too much memory.
_MOST_STATES, _MOST_STEPS, _LONGEST_HOLD = 12, 5000, 5000


def can_exchange(system: System, space: StimulusSpace) -> bool:
    if space.steps > _MOST_STEPS or space.hold > _LONGEST_HOLD:
        return False
    return system.has_linear_output and system.is_linear and system.sizes[0] <= _MOST_STATES


class Exchange:
    """For two systems with their parameters. It holds a batch of stimuli, and improves them.

    Levels are given as w, with rest at 0 and the strongest input at ±1.
    """

    def __init__(
        self, pair: Sequence[tuple[System, Array]], space: StimulusSpace, starts: Array
    ) -> None:
        span = abs(space.strongest - space.rest)
        self.grid = _grid((space.low - space.rest) / span, (space.high - space.rest) / span)
        timing = (space.dt_ms, space.hold, space.lead, space.rest)
        first, second = (
            holds(system.reduced, theta, space.rest + span * self.grid, *timing)
            for system, theta in sorted(pair, key=lambda one: one[0].reduced.sizes[0])
        )
        self.kernel = sweep(sizes := (len(first.start), len(second.start)))
        self.start, self.steps = np.concatenate([first.start, second.start]), space.steps
        self.table = _table(first, second, space)
        self._later = aligned_zeros(self.steps, form_size(sizes), self.kernel.lanes)
        coarse = self.grid[::_COARSE]
        self._hold(_COARSE * np.searchsorted((coarse[1:] + coarse[:-1]) / 2, starts))

    @property
    def sound(self) -> bool:
        """False if a model diverges at some level, or is too stiff for the tables."""
        return math.isfinite(self.table.sum() + self.start.sum())

    @property
    def w(self) -> Array:
        """The stimuli (rows, steps), best first."""
        return self.grid[self._ranked().astype(int)]

    def improve(self, costs: Array, sweeps: int, deadline: float, fine: bool = False) -> Array:
        """Maximise the separation less `costs` (steps, factors of w and of w²), and give each
        row's separation after the lead. If `fine`, only the best goes on, over nearby levels."""
        if fine:
            self._hold(self._ranked()[:1])
        how = (_COARSE, 1) if fine else (len(self.grid), _COARSE)
        shared = {"table": self.table, "w": self.grid, "start": self.start, "later": self._later}
        blocks = [
            self.kernel.bind(**shared, costs=costs, choice=choice, totals=totals)
            for choice, totals in zip(self._choice, self._totals, strict=True)
        ]
        bests = [-math.inf] * _PATIENCE
        for _ in range(sweeps):
            for block in blocks:
                block(*how)
            values = (self._totals[:, 0] - self._totals[:, 1]).ravel()[: self._rows].tolist()
            bests.append(best := max(values))
            near = best - _SLIGHT * abs(best)
            agreed = sum(value >= near for value in values) >= max(self._rows / 2, _FEWEST_AGREE)
            stalled = not near > bests[-2 if fine else -1 - _PATIENCE]
            if agreed or stalled or time.monotonic() > deadline:
                break
        return self._totals[:, 0].ravel()[: self._rows]

    def _hold(self, choice: np.ndarray) -> None:
        """In blocks of lanes, where spare lanes repeat the last row."""
        width, self._rows = self.kernel.lanes, len(choice)
        lanes = np.arange(-(-self._rows // width) * width).reshape(-1, width)
        self._choice = np.ascontiguousarray(
            choice[np.minimum(lanes, self._rows - 1)].swapaxes(1, 2), float
        )
        self._totals = np.zeros((len(lanes), 2, width))

    def _ranked(self) -> Array:
        loss = (self._totals[:, 1] - self._totals[:, 0]).ravel()[: self._rows]
        return self._choice.swapaxes(1, 2).reshape(-1, self.steps)[loss.argsort(kind="stable")]


def _table(first: Holds, second: Holds, space: StimulusSpace) -> Array:
    """As the kernel takes it."""
    a, b, levels = first.outputs, second.outputs, len(first.moves)
    apart = np.concatenate([a[..., :-1], -b[..., :-1], a[..., -1:] - b[..., -1:]], axis=2)
    outputs, (rows, columns, weights) = apart.shape[1] // space.hold, _lower(apart.shape[2])

    def lines(samples: int) -> Array:
        d = apart[:, : samples * outputs]
        form = (d.swapaxes(1, 2) @ d)[:, rows, columns] * (weights / (space.samples * outputs))
        moves = first.moves.reshape(levels, -1), second.moves.reshape(levels, -1)
        return np.concatenate([*moves, form], axis=1)

    whole, rest = lines(space.hold), (space.samples - space.lead) % space.hold
    return np.stack([whole, lines(rest) if rest else whole])


@cache
def _grid(low: float, high: float) -> Array:
    """Dense near rest, since a saturating response changes most there. Rest is a coarse level."""
    coarse = _INTERVALS // _COARSE
    below = min(max(round(coarse * low / (low - high)), low < 0), coarse - (high > 0)) * _COARSE
    sides = np.linspace(1, 0, below + 1)[:-1], np.linspace(0, 1, _INTERVALS - below + 1)
    return np.concatenate([low * sides[0] ** 3, high * sides[1] ** 3])


@cache
def _lower(size: int) -> tuple[np.ndarray, np.ndarray, Array]:
    """The places of a symmetric matrix's lower triangle, and how often each entry stands in it."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, 2.0)
