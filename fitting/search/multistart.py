"""The search from many starts: a first batch, successive halving, restarts, and a last descent.

One schedule serves a single fit and a batch of cells. A batch leaves a stage out only if every cell
can do without it. `benchmarks/fits/suite.py` measures what the constants achieve.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from odesim.fitting.outcome import CONFIRMED, MATTERS
from odesim.fitting.search.landscape import FINALISTS, Landscape
from odesim.fitting.search.levenberg import SLIGHT_DAMPING, Descent, Levenberg, may_hold

#: Successive halving: (share of the starts that go on, steps that they take). After 15 steps few
#: starts are at the bottom, after 35 most are for Beattie's scheme, and after 75 for an opsin.
HALVING = ((1.0, 15), (0.5, 20), (0.25, 40))
_RUN = 10  # steps between two looks at whether the starts agree
# A first batch goes ahead: a quarter of the starts, or this many, which with the two given ones
# fill two blocks of lanes.
_FIRST_BATCH, _FIRST_RUNS = 14, (5, 5, 5)
# The search ends once this share of the first batch, or of all starts, meet in the best minimum.
# Had a better minimum drawn a fifth of the starts, ten would have missed it one time in ten.
_FIRST_AGREE, _ALL_AGREE, _FEWEST_AGREE = 0.7, 0.18, 10
# Restarts end with the first that finds nothing better, or after these. A patient search also
# adds new starts until its best minimum is confirmed.
_RESTARTS, _PATIENT_RESTARTS = 3, 8
_CATCH_UP = 100  # steps
_LEADERS = 4  # minima that a restart recombines
_SEARCH_SHARE = 0.6  # of the time that a fit is given
#: A descent to the bottom takes at most this many runs of steps. ionBench's IKur needs 300 steps.
FINAL_RUNS, FINAL_RUN = 50, 8
_BATCH_RUNS = 8  # in a batch, where every cell waits for the slowest
# A gain of this share of one sample's squared residual means nothing statistically.
_NEGLIGIBLE = 0.1
_SURE = 0.01  # a gain that is only foreseen must be this much smaller still
ROUGH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
# Two costs are of one minimum if they are within this ratio, or this many variances of the noise,
# which is half of what a verdict counts as a difference.
_SAME_MINIMUM, _SAME_IN_NOISE = 1.001, 7.0


class Precision(NamedTuple):
    """Shares of the cost that are not worth going on for: if only foreseen, and if just gained."""

    foreseen: float
    gained: float


def full_precision(samples: int) -> Precision:
    share = min(_NEGLIGIBLE / samples, 1e-5)
    return Precision(_SURE * share, share)


class MultiStart:
    """Past the `deadline`, on the monotonic clock, it makes do with what it has.

    Attributes:
        ends: The cost on the stand-in at which each independent start was left, unless dropped.
        tried: How many independent starts there were. Recombined ones are not.
        was_cut: True if the deadline ended a stage early.
    """

    def __init__(
        self,
        problem: Landscape,
        deadline: float = math.inf,
        report: Callable[[str, Tensor], None] | None = None,
    ) -> None:
        """`report` is given the name of each stage that ends, and the best points so far."""
        # The search ends early enough to leave time for the descent on all samples.
        now, self.problem, self.report = time.monotonic(), problem, report
        self.deadline, self.search_deadline = deadline, now + _SEARCH_SHARE * (deadline - now)
        self._rough = problem.levenberg(problem.rough, ROUGH_TOLERANCE)
        self.ends, self.tried, self.was_cut = problem.drawn(0).sum(-1), 0, False

    def explore(self) -> Descent:
        """The best distinct minima of the stand-in, best first."""
        problem, count = self.problem, self.problem.settings.starts
        state, agreed = self._first_batch()
        if not agreed:
            if count > state.size and not self._is_late():
                state = state.joined(self._first_steps(self._fresh(count - state.size)))
            state, agreed = self._halving(state, _ALL_AGREE * count)
        field = state.best(state.size)
        self.ends, state = field.cost, self._minima(field, problem.is_patient)
        if self._is_doubtful(state):  # the leader went on alone, so let the next best catch up
            z, gram, *_ = field.best(FINALISTS)
            optimizer = problem.levenberg(problem.rough, FINAL_TOLERANCE)
            late = optimizer.run(
                Descent.at(z, gram, SLIGHT_DAMPING), _CATCH_UP, self.search_deadline
            )
            self.ends = torch.cat([late.cost, self.ends[FINALISTS:]])
            state = self._minima(state.joined(late), True)
            agreed = agreed and not self._is_doubtful(state)
        restarts = _PATIENT_RESTARTS if problem.is_patient else _RESTARTS
        for _ in range(restarts if count >= FINALISTS and not agreed else 0):
            if self._is_late():
                break
            self._report(f"{self.tried} starts", state)
            before, leaders = state.cost[..., 0], state.z[..., :_LEADERS, :]
            state = self._with(state, problem.recombined(leaders, count // 2))[0]
            if self._is_doubtful(state):
                state, ends = self._with(state, self._fresh(count))
                self.ends = torch.cat([self.ends, ends], -1)
            if not (
                may_hold(state.cost[..., 0] * _SAME_MINIMUM < before) or self._is_doubtful(state)
            ):
                break
        state = state if problem.is_patient else self._minima(state, True)
        self._report(f"{self.tried} start{'s' * (self.tried > 1)}", state)
        return state

    def agreeing(self, state: Descent, unresolved: float = 0.0) -> Tensor:
        """How many independent starts have come within 0.1% of the first point's error, or within
        an `unresolved` sum of squares."""
        problem, best = self.problem, state.cost[..., :1]
        slack = MATTERS * (best + problem.samples * problem.noise) + problem.floor + unresolved
        # The model's values start twice, in two units, which is one opinion.
        return ((self.ends <= best + slack) & best.isfinite()).sum(-1) - (
            not problem.settings.blind
        ) * 1

    def finalists(self, minima: Descent) -> Descent:
        """The minima on all samples, beside the points that the fit was given."""
        problem, z = self.problem, minima.z
        given = problem.own()[..., :1, :]
        if problem.warm is not None:  # it was fitted to whole recordings, so it may be better still
            given = torch.cat([problem.padded(problem.warm[..., :1, :], z[..., :1, :]), given], -2)
        z = torch.cat([given, z[..., : FINALISTS - given.shape[-2], :]], -2)
        whole = problem.levenberg(problem.whole, FINAL_TOLERANCE)
        return whole.begin(z, SLIGHT_DAMPING).best(FINALISTS)

    def _fresh(self, count: int) -> Tensor:
        self.tried += count
        return self.problem.drawn(count)

    def _is_doubtful(self, state: Descent) -> bool:
        return self.problem.is_patient and may_hold(self.agreeing(state) < CONFIRMED)

    def _with(self, state: Descent, z: Tensor) -> tuple[Descent, Tensor]:
        """The best minima once those starts have joined, and the costs that they ended at."""
        others = self._halving(self._first_steps(z))[0]
        joined = state.joined(self._minima(others, self.problem.is_patient))
        return self._minima(joined, False), others.cost

    def _is_late(self) -> bool:
        self.was_cut |= time.monotonic() > self.search_deadline
        return self.was_cut

    def _report(self, stage: str, state: Descent) -> None:
        if self.report:
            self.report(stage, state.z)

    def _first_batch(self) -> tuple[Descent, bool]:
        """The given starts and a few random ones, and whether those make more needless."""
        problem = self.problem
        given = [*([] if problem.warm is None else [problem.padded(problem.warm)]), problem.own()]
        known = sum(points.shape[-2] for points in given)
        count = max(_FIRST_BATCH, problem.settings.starts // 4 - 2)
        count = max(0, min(count + -(known + count) % FINALISTS, problem.settings.starts - known))
        state = self._rough.begin(torch.cat([*given, self._fresh(count)], -2))
        self.tried += known - (not problem.settings.blind)
        for run, steps in enumerate((HALVING[0][1], *_FIRST_RUNS)):
            # A first fit has nothing to fall back on, so its first steps are always taken.
            owed = problem.warm is None and not run
            state = self._rough.run(state, steps, math.inf if owed else self.search_deadline)
            if self._agree(state.cost[..., known:], state, _FIRST_AGREE * count):
                return state, True
        return state, False

    def _agree(self, costs: Tensor, state: Descent, needed: float) -> bool:
        best = state.cost.amin(-1, keepdim=True) * _SAME_MINIMUM + self.problem.floor
        near = (costs <= best + _SAME_IN_NOISE * self.problem.noise) & best.isfinite()
        return not may_hold(near.sum(-1) < max(needed, _FEWEST_AGREE))

    def _first_steps(self, z: Tensor) -> Descent:
        return self._rough.run(self._rough.begin(z), HALVING[0][1], self.search_deadline)

    def _halving(self, state: Descent, enough: float = math.inf) -> tuple[Descent, bool]:
        """The starts that are left at the end, and whether enough of them agreed before it."""
        field = state.size
        for share, steps in HALVING[1:]:
            state = state.best(max(round(share * field), FINALISTS))
            for _ in range(steps // _RUN):
                state = self._rough.run(state, _RUN, self.search_deadline)
                if self._agree(state.cost, state, enough):
                    return state, True
        return state, False

    def _minima(self, state: Descent, settled: bool) -> Descent:
        """Its best distinct minima: as they stand, or at the bottom of the stand-in."""
        problem, state = self.problem, distinct(state.best(state.size))
        if settled:
            optimizer = problem.levenberg(problem.rough, FINAL_TOLERANCE)
            state = Descent.at(state.z, state.gram, SLIGHT_DAMPING)
            precision = full_precision(problem.samples)
            state = distinct(settle(optimizer, state, precision, self.search_deadline))
            self._is_late()
        return state


def settle(optimizer: Levenberg, state: Descent, precision: Precision, deadline: float) -> Descent:
    """Descend until the best start is at the bottom, and no other is about to pass it."""
    for run in range(FINAL_RUNS if state.cost.ndim == 1 else _BATCH_RUNS):
        if not has_more_to_gain(optimizer, state, precision):
            break
        # One step is taken however late it is.
        steps, until = (FINAL_RUN, deadline) if run else (1, math.inf)
        before, state = state, optimizer.run(state, steps, until)
        if (
            run and not is_gaining(optimizer, before, state, precision)
        ) or time.monotonic() > deadline:
            break
    return state.best(state.size)


def has_more_to_gain(optimizer: Levenberg, state: Descent, precision: Precision) -> bool:
    """True if some start's quadratic model leads below the best cost."""
    best = state.cost.amin(-1, keepdim=True)
    bar = best * (1 - precision.foreseen) - optimizer.floor
    return may_hold(state.cost - optimizer.foreseen(state)[1] < bar)


def is_gaining(optimizer: Levenberg, before: Descent, after: Descent, precision: Precision) -> bool:
    """True if one more such run would take some start well below the best cost."""
    bar = after.cost.amin(-1, keepdim=True) * (1 - precision.gained) - optimizer.floor
    return may_hold(2 * after.cost - before.cost < bar)


def distinct(state: Descent) -> Descent:
    """The best starts of a sorted state, passing over those in the same minimum as a better one.
    A batch keeps its shape, and so fills up with those."""
    cost = state.cost
    repeats = torch.nn.functional.pad(~(cost[..., 1:] > cost[..., :-1] * _SAME_MINIMUM), (1, 0))
    count = min(FINALISTS, int((~repeats).sum())) if cost.ndim == 1 else FINALISTS
    return state.rows(repeats.byte().argsort(dim=-1, stable=True)[..., :count])
