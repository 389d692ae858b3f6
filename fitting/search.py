"""One fit's working parts, and the multi-start search through them."""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.levenberg import SLIGHT_DAMPING, Descent, LevenbergMarquardt
from odesim.fitting.objective import Artefacts, Objective
from odesim.fitting.settings import FitSettings
from odesim.fitting.starts import Starts
from odesim.fitting.thinning import DELAYED, RELAXING, RESTLESS, thinned, without_lead
from odesim.models.base import Model
from odesim.recording import Recording
from odesim.solvers.sensitivity import Sweep
from odesim.solvers.system import system_of

# A race: (share of the starts still in it, steps that they take).
RACE = ((1.0, 15), (0.5, 20), (0.25, 40))
# Scouts go first: a quarter of the starts, or this many. After each leg, they may have agreed.
_SCOUTS, _LEGS = 14, (RACE[0][1], 5, 5, 5)
# The search ends once this share of the scouts, or of all starts, have met in the best minimum.
_SCOUTS_AGREE, _ALL_AGREE, _FEWEST_AGREE, _LEG = 0.7, 0.18, 10, 10
_REMIXES = 3  # at most: they end with the first that finds nothing better
_RACE_SHARE = 0.6  # of the time that a fit is given
FINALISTS = 8  # one block of SIMD lanes, which costs no more than one start
_FINAL_BOUTS, _BOUT_STEPS = 20, 8
# A gain of this share of one sample's squared residual means nothing statistically.
_NEGLIGIBLE = 0.1
_SURE = 0.01  # a gain that is only foreseen must be this much smaller still
ROUGH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
_ROUGH_STEPS = 1e-4  # the tolerance of adaptive steps on the stand-in
_SAME_MINIMUM = 1.001  # the ratio of two costs
_ROUNDING = 1e-13  # of the output's size


class Search:
    """`warm` holds the free parameters' values at the best points of an earlier fit. Past the
    `deadline`, on the monotonic clock, the search makes do with what it has."""

    def __init__(
        self,
        model: Model,
        recordings: Sequence[Recording],
        settings: FitSettings,
        seed: Sequence[int],
        warm: Tensor | None = None,
        deadline: float = math.inf,
    ) -> None:
        # The races end early enough to leave time for the descent on all samples.
        now = time.monotonic()
        self.deadline, self.race_deadline = deadline, now + _RACE_SHARE * (deadline - now)
        self.model, self.recordings, self.settings = model, recordings, settings
        self.coordinates = Coordinates(model)
        input_size = max(float(np.abs(r.stimulus.input).max()) for r in recordings) or 1.0
        output_size = max(float(np.abs(r.output[r.counted]).max()) for r in recordings) or 1.0
        self.artefacts = Artefacts(settings, len(recordings), output_size)
        self.starts = Starts(model, self.coordinates, (input_size, output_size), seed)
        self.warm = None if warm is None else self.coordinates.of_values(warm)
        self.samples = sum(map(len, recordings))
        self.floor = self.samples * (_ROUNDING * output_size) ** 2

        first = len(recordings) - 1 if settings.optimizer == "adam" else 0
        sweeps = {i: Sweep.of(r) for i, r in enumerate(recordings) if i >= first}
        self.whole = Objective(model, self.coordinates, self.artefacts, sweeps)
        self.rough = self._stand_in() or self.whole
        self.centre = self.starts.generic
        if not settings.blind and self.coordinates.free:
            self.centre = self.starts.own_in_data_units(self._rough_gram)
        # The model's values may have been taken for the wrong unit, so the box holds both.
        lows, highs = self.coordinates.box(torch.stack([self.centre, self.starts.generic]))
        low, high = lows.amin(0), highs.amax(0)
        reach = self.artefacts.reach
        self.box = torch.cat([low, -reach]), torch.cat([high, reach])

    def first_start(self) -> Tensor:
        """The one start of a method that has no batch, as (1, coordinates)."""
        if self.warm is not None:
            return self._padded(self.warm[:1])
        if not self.settings.blind:
            return self._padded(self.centre[None])
        tries = self._padded(self.starts.around(self.centre[None], FINALISTS))
        return tries[self.whole(tries).sum((1, 2)).isfinite().byte().argmax()][None]

    def rmse(self, z: Tensor) -> float:
        """Of the first point, on all the samples that are fitted."""
        count = sum(np.square(p.table[:, -1]).sum() * p.outputs for p in self.whole.parts.values())
        return math.sqrt(self.whole(z[:1])[0, -1, -1].item() / count) if len(z) else math.inf

    def stages(self) -> Iterator[tuple[str, Descent]]:
        """Runs the search, stopping after each stage with its name and the best points so far."""
        rough = LevenbergMarquardt(self.rough, self.box, ROUGH_TOLERANCE, self.floor)
        state, agreed = self._scout(rough)
        if not agreed:
            for stage, state in self._races(rough, state):  # noqa: B020
                yield stage, state
        z = _distinct(state, FINALISTS).z
        if self.rough is not self.whole:
            z = self._settle(self.rough, z, self.race_deadline).z
        if self.warm is not None:  # it was fitted to whole recordings, so it may be better still
            z = torch.cat([self._padded(self.warm[:1], z[0]), z[: FINALISTS - 1]])
        state = self._settle(self.whole, z, self.deadline)
        if not state.cost[0].isfinite():
            raise InputError(
                f"{self.model.name} diverges on these recordings from every start. Check its "
                "rates over the input's range, and its start values."
            )
        yield "all samples", state

    def _stand_in(self) -> Objective | None:
        """Uneven steps need the compiled solver, and a method that is accurate at any step."""
        settings = self.settings
        if settings.solver not in ("auto", "compiled") or settings.method in ("euler", "rk4"):
            return None
        if not (system := system_of(self.model)):
            return None
        relaxes = system.is_linear and system.occupancies
        doublings = RESTLESS if not relaxes else DELAYED if settings.delay else RELAXING
        sweeps = thinned(self.recordings, doublings)
        for place, sweep in sweeps.items():
            if doublings == RELAXING and system.at_rest(tuple(sweep.input[0].tolist())):
                sweeps[place] = without_lead(sweep)
        return Objective(self.model, self.coordinates, self.artefacts, sweeps, _ROUGH_STEPS)

    def _padded(self, z: Tensor, like: Tensor | None = None) -> Tensor:
        """With coordinates for the artefacts: those of `like`, or else zero."""
        extra = z.new_zeros(len(self.artefacts.names)) if like is None else like[z.shape[1] :]
        return torch.cat([z, extra.expand(len(z), -1)], dim=1)

    def _rough_gram(self, z: Tensor) -> Tensor:
        return self.rough(self._padded(z))

    def _drawn(self, count: int) -> Tensor:
        """Random starts. Unless blind, half of them lie around the model's values."""
        starts, widths = self.starts, () if self.settings.blind else (0.3, 0.7)
        near = [starts.around(self.centre[None], count // 4, width) for width in widths]
        far = starts.around(starts.generic[None], count - sum(map(len, near)))
        points = torch.cat([*near, far])
        return self._padded(starts.with_best_gain(points, self._rough_gram) if count else points)

    def _scout(self, optimizer: LevenbergMarquardt) -> tuple[Descent, bool]:
        """The given starts and a few random ones, and whether those make more needless."""
        given = [] if self.warm is None else [self.warm]
        given += [] if self.settings.blind else [self.centre[None], self.starts.own[None]]
        known = sum(map(len, given))
        count = max(_SCOUTS, self.settings.starts // 4 - 2)
        count = max(0, min(count + -(known + count) % FINALISTS, self.settings.starts - known))
        state = optimizer.begin(torch.cat([*map(self._padded, given), self._drawn(count)]))
        for leg, steps in enumerate(_LEGS):
            # A first fit has nothing to fall back on, so its first leg is always run.
            owed = self.warm is None and not leg
            state = optimizer.run(state, steps, math.inf if owed else self.race_deadline)
            if self._agree(state.cost[known:], state, _SCOUTS_AGREE * count):
                return state.best(len(state.z)), True
        return state, False

    def _agree(self, costs: Tensor, state: Descent, needed: float) -> bool:
        best = state.cost.min().item() * _SAME_MINIMUM + self.floor
        return math.isfinite(best) and (costs <= best).sum().item() >= max(needed, _FEWEST_AGREE)

    def _races(
        self, optimizer: LevenbergMarquardt, scouts: Descent
    ) -> Iterator[tuple[str, Descent]]:
        count, state = self.settings.starts, scouts
        if count > len(scouts.z) and time.monotonic() < self.race_deadline:
            state = state.joined(self._first_heat(optimizer, self._drawn(count - len(scouts.z))))
        for state in self._later_heats(optimizer, state):  # noqa: B020
            if agreed := self._agree(state.cost, state, _ALL_AGREE * count):
                break
        yield f"{count} starts", state
        for _ in range(_REMIXES if count >= FINALISTS and not agreed else 0):
            if time.monotonic() > self.race_deadline:
                break
            before = state.cost[0]
            leaders = _distinct(state, 4).z[:, : len(self.centre)]
            donors = self.starts.around(self.centre[None], count // 2, 0.7)
            mixed = self._padded(self.starts.remixed(leaders, donors), state.z[0])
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
        optimizer = LevenbergMarquardt(objective, self.box, FINAL_TOLERANCE, self.floor)
        state = optimizer.begin(z, SLIGHT_DAMPING).best(FINALISTS)
        share = min(_NEGLIGIBLE / self.samples, 1e-5)
        for bout in range(_FINAL_BOUTS + 1):
            before = state.cost[0].item()
            if optimizer.promise(state) <= _SURE * share * before + self.floor:
                break
            # One step is taken however late it is.
            state = optimizer.run(state, *((_BOUT_STEPS, deadline) if bout else (1,))).best(
                FINALISTS
            )
            stalled = bout and not before - state.cost[0].item() > share * before + self.floor
            if stalled or time.monotonic() > deadline:
                break
        return state


def _distinct(state: Descent, count: int) -> Descent:
    """The best rows of a sorted state, passing over those in the same minimum as a better one."""
    cost = state.cost
    new = torch.cat([torch.ones(1, dtype=torch.bool), cost[1:] > cost[:-1] * _SAME_MINIMUM])
    return state.rows(new).best(count)
