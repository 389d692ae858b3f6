"""The search from many starts: scouts, a race and its remixes, and the descent on all samples."""

import math
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.objective import Objective
from odesim.fitting.search.levenberg import SLIGHT_DAMPING, Descent, LevenbergMarquardt
from odesim.fitting.search.problem import FINALISTS, Search

# A race: (share of the starts still in it, steps that they take).
RACE = ((1.0, 15), (0.5, 20), (0.25, 40))
# Scouts go first: a quarter of the starts, or this many. After each leg, they may have agreed.
_SCOUTS, _LEGS = 14, (RACE[0][1], 5, 5, 5)
# The search ends once this share of the scouts, or of all starts, have met in the best minimum.
_SCOUTS_AGREE, _ALL_AGREE, _FEWEST_AGREE, _LEG = 0.7, 0.18, 10, 10
_REMIXES = 3  # at most: they end with the first that finds nothing better
_RACE_SHARE = 0.6  # of the time that a fit is given
_FINAL_BOUTS, _BOUT_STEPS = 20, 8
# A gain of this share of one sample's squared residual means nothing statistically.
_NEGLIGIBLE = 0.1
_SURE = 0.01  # a gain that is only foreseen must be this much smaller still
ROUGH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
_SAME_MINIMUM = 1.001  # the ratio of two costs


class Race:
    """Past the `deadline`, on the monotonic clock, it makes do with what it has."""

    def __init__(self, search: Search, deadline: float) -> None:
        # The races end early enough to leave time for the descent on all samples.
        now, self.search = time.monotonic(), search
        self.deadline, self.race_deadline = deadline, now + _RACE_SHARE * (deadline - now)

    def stages(self) -> Iterator[tuple[str, Descent]]:
        """Runs the search, stopping after each stage with its name and the best points so far."""
        search = self.search
        rough = LevenbergMarquardt(search.rough, search.box, ROUGH_TOLERANCE, search.floor)
        state, agreed = self._scout(rough)
        if not agreed:
            for stage, state in self._races(rough, state):  # noqa: B020
                yield stage, state
        z = _distinct(state, FINALISTS).z
        if search.rough is not search.whole:
            z = self._settle(search.rough, z, self.race_deadline).z
        if search.warm is not None:  # it was fitted to whole recordings, so it may be better still
            z = torch.cat([search.padded(search.warm[:1], z[0]), z[: FINALISTS - 1]])
        state = self._settle(search.whole, z, self.deadline)
        if not state.cost[0].isfinite():
            raise InputError(
                f"{search.model.name} diverges on these recordings from every start. Check its "
                "rates over the input's range, and its start values."
            )
        yield "all samples", state

    def _scout(self, optimizer: LevenbergMarquardt) -> tuple[Descent, bool]:
        """The given starts and a few random ones, and whether those make more needless."""
        search = self.search
        given = [] if search.warm is None else [search.warm]
        given += [] if search.settings.blind else [search.centre[None], search.starts.own[None]]
        known = sum(map(len, given))
        count = max(_SCOUTS, search.settings.starts // 4 - 2)
        count = max(0, min(count + -(known + count) % FINALISTS, search.settings.starts - known))
        state = optimizer.begin(torch.cat([*map(search.padded, given), search.drawn(count)]))
        for leg, steps in enumerate(_LEGS):
            # A first fit has nothing to fall back on, so its first leg is always run.
            owed = search.warm is None and not leg
            state = optimizer.run(state, steps, math.inf if owed else self.race_deadline)
            if self._agree(state.cost[known:], state, _SCOUTS_AGREE * count):
                return state.best(len(state.z)), True
        return state, False

    def _agree(self, costs: Tensor, state: Descent, needed: float) -> bool:
        best = state.cost.min().item() * _SAME_MINIMUM + self.search.floor
        return math.isfinite(best) and (costs <= best).sum().item() >= max(needed, _FEWEST_AGREE)

    def _races(
        self, optimizer: LevenbergMarquardt, scouts: Descent
    ) -> Iterator[tuple[str, Descent]]:
        search = self.search
        count, state = search.settings.starts, scouts
        if count > len(scouts.z) and time.monotonic() < self.race_deadline:
            state = state.joined(self._first_heat(optimizer, search.drawn(count - len(scouts.z))))
        for state in self._later_heats(optimizer, state):  # noqa: B020
            if agreed := self._agree(state.cost, state, _ALL_AGREE * count):
                break
        yield f"{count} starts", state
        for _ in range(_REMIXES if count >= FINALISTS and not agreed else 0):
            if time.monotonic() > self.race_deadline:
                break
            before = state.cost[0]
            leaders = _distinct(state, 4).z[:, : len(search.centre)]
            donors = search.starts.around(search.centre[None], count // 2, 0.7)
            mixed = search.padded(search.starts.remixed(leaders, donors), state.z[0])
            *_, others = self._later_heats(optimizer, self._first_heat(optimizer, mixed))
            state = state.joined(others).best(count)
            yield f"{count // 2} more starts", state
            if state.cost[0] * _SAME_MINIMUM >= before:
                break

    def _first_heat(self, optimizer: LevenbergMarquardt, z: Tensor) -> Descent:
        return optimizer.run(optimizer.begin(z), RACE[0][1], self.race_deadline)

    def _later_heats(self, optimizer: LevenbergMarquardt, state: Descent) -> Iterator[Descent]:
        """Gives those still in the race after each leg, best first."""
        field = len(state.z)
        for share, steps in RACE[1:]:
            state = state.best(max(round(share * field), FINALISTS))
            for _ in range(steps // _LEG):
                state = optimizer.run(state, _LEG, self.race_deadline).best(field)
                yield state

    def _settle(self, objective: Objective, z: Tensor, deadline: float) -> Descent:
        """Only the leader need converge. Others go on while they can share its lanes at no cost."""
        search = self.search
        optimizer = LevenbergMarquardt(objective, search.box, FINAL_TOLERANCE, search.floor)
        state = optimizer.begin(z, SLIGHT_DAMPING).best(FINALISTS)
        share = min(_NEGLIGIBLE / search.samples, 1e-5)
        for bout in range(_FINAL_BOUTS + 1):
            before = state.cost[0].item()
            if optimizer.promise(state) <= _SURE * share * before + search.floor:
                break
            # One step is taken however late it is.
            steps, until = (_BOUT_STEPS, deadline) if bout else (1, math.inf)
            state = optimizer.run(state, steps, until).best(FINALISTS)
            stalled = bout and not before - state.cost[0].item() > share * before + search.floor
            if stalled or time.monotonic() > deadline:
                break
        return state


def _distinct(state: Descent, count: int) -> Descent:
    """The best rows of a sorted state, passing over those in the same minimum as a better one."""
    cost = state.cost
    new = torch.cat([torch.ones(1, dtype=torch.bool), cost[1:] > cost[:-1] * _SAME_MINIMUM])
    return state.rows(new).best(count)
