"""The search from many starts: a first batch, successive halving, restarts, and a last descent."""

import math
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.objective import Objective
from odesim.fitting.search.levenberg import SLIGHT_DAMPING, Descent, LevenbergMarquardt
from odesim.fitting.search.problem import FINALISTS, FitProblem

#: Successive halving: (share of the starts that go on, steps that they take).
HALVING = ((1.0, 15), (0.5, 20), (0.25, 40))
# A first batch goes ahead: a quarter of the starts, or this many. After each run of steps, they
# may have agreed.
_FIRST_BATCH, _FIRST_RUNS = 14, (HALVING[0][1], 5, 5, 5)
# The search ends once this share of the first batch, or of all starts, meet in the best minimum.
_FIRST_AGREE, _ALL_AGREE, _FEWEST_AGREE, _RUN = 0.7, 0.18, 10, 10
_RESTARTS = 3  # at most: they end with the first that finds nothing better
_SEARCH_SHARE = 0.6  # of the time that a fit is given
_FINAL_RUNS, _FINAL_RUN_STEPS = 20, 8
# A gain of this share of one sample's squared residual means nothing statistically.
_NEGLIGIBLE = 0.1
_SURE = 0.01  # a gain that is only foreseen must be this much smaller still
ROUGH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
_SAME_MINIMUM = 1.001  # the ratio of two costs

Stages = Iterator[tuple[str, Descent]]


class MultiStart:
    """Past the `deadline`, on the monotonic clock, it makes do with what it has."""

    def __init__(self, problem: FitProblem, deadline: float) -> None:
        # The search ends early enough to leave time for the descent on all samples.
        now, self.problem = time.monotonic(), problem
        self.deadline, self.search_deadline = deadline, now + _SEARCH_SHARE * (deadline - now)
        self._minima: Descent | None = None

    def stages(self) -> Stages:
        """Runs the search, stopping after each stage with its name and the best points so far."""
        yield from self.explore()
        problem, z = self.problem, self.finalists().z
        if problem.warm is not None:  # it was fitted to whole recordings, so it may be better still
            z = torch.cat([problem.padded(problem.warm[:1], z[0]), z[: FINALISTS - 1]])
        state = self._settle(problem.whole, z, self.deadline)
        check_finite(problem, state)
        yield "all samples", state

    def explore(self) -> Stages:
        """The part of the search that runs on the surrogate."""
        problem = self.problem
        rough = LevenbergMarquardt(problem.rough, problem.box, ROUGH_TOLERANCE, problem.floor)
        self._minima, agreed = self._first_batch(rough)
        for stage, state in () if agreed else self._all_starts(rough, self._minima):
            self._minima = state
            yield stage, state

    def minima(self, count: int) -> Descent:
        """The best distinct minima that `explore` found, best first."""
        assert self._minima
        return distinct(self._minima, count)

    def finalists(self) -> Descent:
        """Those, at the bottom of the surrogate."""
        state, problem = self.minima(FINALISTS), self.problem
        if problem.rough is problem.whole:
            return state
        return self._settle(problem.rough, state.z, self.search_deadline)

    def _first_batch(self, optimizer: LevenbergMarquardt) -> tuple[Descent, bool]:
        """The given starts and a few random ones, and whether those make more needless."""
        problem = self.problem
        given = [] if problem.warm is None else [problem.warm]
        given += [] if problem.settings.blind else [problem.centre[None], problem.starts.own[None]]
        known = sum(map(len, given))
        count = max(_FIRST_BATCH, problem.settings.starts // 4 - 2)
        count = max(0, min(count + -(known + count) % FINALISTS, problem.settings.starts - known))
        state = optimizer.begin(torch.cat([*map(problem.padded, given), problem.drawn(count)]))
        for run, steps in enumerate(_FIRST_RUNS):
            # A first fit has nothing to fall back on, so its first steps are always taken.
            owed = problem.warm is None and not run
            state = optimizer.run(state, steps, math.inf if owed else self.search_deadline)
            if self._agree(state.cost[known:], state, _FIRST_AGREE * count):
                return state.best(len(state.z)), True
        return state, False

    def _agree(self, costs: Tensor, state: Descent, needed: float) -> bool:
        best = state.cost.min().item() * _SAME_MINIMUM + self.problem.floor
        return math.isfinite(best) and (costs <= best).sum().item() >= max(needed, _FEWEST_AGREE)

    def _all_starts(self, optimizer: LevenbergMarquardt, state: Descent) -> Stages:
        problem, count = self.problem, self.problem.settings.starts
        if count > len(state.z) and time.monotonic() < self.search_deadline:
            state = state.joined(self._first_steps(optimizer, problem.drawn(count - len(state.z))))
        for state in self._halving(optimizer, state):  # noqa: B020
            if agreed := self._agree(state.cost, state, _ALL_AGREE * count):
                break
        yield f"{count} starts", state
        for _ in range(_RESTARTS if count >= FINALISTS and not agreed else 0):
            if time.monotonic() > self.search_deadline:
                break
            before = state.cost[0]
            leaders = distinct(state, 4).z[:, : len(problem.centre)]
            donors = problem.starts.around(problem.centre[None], count // 2, 0.7)
            mixed = problem.padded(problem.starts.recombined(leaders, donors), state.z[0])
            *_, others = self._halving(optimizer, self._first_steps(optimizer, mixed))
            state = state.joined(others).best(count)
            yield f"{count // 2} more starts", state
            if state.cost[0] * _SAME_MINIMUM >= before:
                break

    def _first_steps(self, optimizer: LevenbergMarquardt, z: Tensor) -> Descent:
        return optimizer.run(optimizer.begin(z), HALVING[0][1], self.search_deadline)

    def _halving(self, optimizer: LevenbergMarquardt, state: Descent) -> Iterator[Descent]:
        """Gives the starts that go on after each run of steps, best first."""
        field = len(state.z)
        for share, steps in HALVING[1:]:
            state = state.best(max(round(share * field), FINALISTS))
            for _ in range(steps // _RUN):
                state = optimizer.run(state, _RUN, self.search_deadline).best(field)
                yield state

    def _settle(self, objective: Objective, z: Tensor, deadline: float) -> Descent:
        """Only the leader need converge. Others go on while they can share its lanes at no cost."""
        problem = self.problem
        optimizer = LevenbergMarquardt(objective, problem.box, FINAL_TOLERANCE, problem.floor)
        state = optimizer.begin(z, SLIGHT_DAMPING).best(FINALISTS)
        share = min(_NEGLIGIBLE / problem.samples, 1e-5)
        for run in range(_FINAL_RUNS + 1):
            before = state.cost[0].item()
            if optimizer.predicted_reduction(state) <= _SURE * share * before + problem.floor:
                break
            # One step is taken however late it is.
            steps, until = (_FINAL_RUN_STEPS, deadline) if run else (1, math.inf)
            state = optimizer.run(state, steps, until).best(FINALISTS)
            stalled = run and not before - state.cost[0].item() > share * before + problem.floor
            if stalled or time.monotonic() > deadline:
                break
        return state


def check_finite(problem: FitProblem, state: Descent) -> None:
    if not state.cost[0].isfinite():
        raise InputError(
            f"{problem.model.name} diverges on these recordings from every start. Check its "
            "rates over the input's range, and its start values."
        )


def distinct(state: Descent, count: int) -> Descent:
    """The best rows of a sorted state, passing over those in the same minimum as a better one."""
    cost = state.cost
    new = torch.cat([torch.ones(1, dtype=torch.bool), cost[1:] > cost[:-1] * _SAME_MINIMUM])
    return state.rows(new).best(count)
