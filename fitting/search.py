"""One fit's working parts, and the multi-start search through them."""

import math
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.levenberg import Descent, LevenbergMarquardt
from odesim.fitting.objective import Artefacts, Objective
from odesim.fitting.settings import FitSettings
from odesim.fitting.starts import Starts
from odesim.fitting.thinning import thinned
from odesim.models.base import Model
from odesim.recording import Recording
from odesim.solvers.sensitivity import Sweep
from odesim.solvers.system import system_of

# A race: (share of the starts still in it, steps that they take).
RACE = ((1.0, 15), (0.5, 20), (0.25, 40))
_REMIXES = 3  # at most: they end with the first that finds nothing better
_RACE_SHARE = 0.6  # of the time that a fit is given
FINALISTS = 8  # one block of SIMD lanes, which costs no more than one start
_FINAL_BOUTS, _BOUT_STEPS = 20, 8
# A gain of this share of one sample's squared residual means nothing statistically.
_NEGLIGIBLE = 0.1
ROUGH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-9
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
        self.whole = self._objective(
            {i: Sweep.of(r) for i, r in enumerate(recordings) if i >= first}
        )
        # Uneven steps need the compiled solver, and a method that is accurate at any step.
        can_thin = settings.solver in ("auto", "compiled") and settings.method not in (
            "euler",
            "rk4",
        )
        self.rough = (
            self._objective(thinned(recordings)) if can_thin and system_of(model) else self.whole
        )
        self.centre = self.starts.generic
        if not settings.blind and self.coordinates.free:
            self.centre = self.starts.own_in_data_units(self._rough_gram)
        low, high = self.coordinates.box(self.centre)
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

    def stages(self) -> Iterator[tuple[str, Descent]]:
        """Runs the search, stopping after each stage with its name and the best points so far."""
        count = self.settings.starts
        rough = LevenbergMarquardt(self.rough, self.box, ROUGH_TOLERANCE, self.floor)
        state = self._race(rough, self._padded(self._first_starts(count)))
        yield f"{count} starts", state
        for _ in range(_REMIXES if count >= FINALISTS else 0):
            if time.monotonic() > self.race_deadline:
                break
            before = state.cost[0]
            leaders = _distinct(state, 4).z[:, : len(self.centre)]
            donors = self.starts.around(self.centre[None], count // 2, 0.7)
            mixed = self._padded(self.starts.remixed(leaders, donors), state.z[0])
            state = state.joined(self._race(rough, mixed)).best(count)
            yield f"{count // 2} more starts", state
            if state.cost[0] * _SAME_MINIMUM >= before:
                break
        final = LevenbergMarquardt(self.whole, self.box, FINAL_TOLERANCE, self.floor)
        z = _distinct(state, FINALISTS).z
        if self.warm is not None:  # it was fitted to whole recordings, so it may be better still
            z = torch.cat([self._padded(self.warm[:1], z[0]), z[: FINALISTS - 1]])
        state = final.run(final.begin(z, damping=1e-5), 1).best(FINALISTS)  # however late it is
        # Only the leader need converge. Others go on while they can share its lanes at no cost.
        for _ in range(_FINAL_BOUTS):
            before = state.cost[0]
            state = final.run(state, _BOUT_STEPS, self.deadline).best(FINALISTS)
            enough = before * min(_NEGLIGIBLE / self.samples, 1e-5) + self.floor
            if before - state.cost[0] <= enough or time.monotonic() > self.deadline:
                break
        if not state.cost[0].isfinite():
            raise InputError(
                f"{self.model.name} diverges on these recordings from every start. Check its "
                "rates over the input's range, and its start values."
            )
        yield "all samples", state

    def _objective(self, sweeps: dict[int, Sweep]) -> Objective:
        return Objective(self.model, self.coordinates, self.artefacts, sweeps)

    def _padded(self, z: Tensor, like: Tensor | None = None) -> Tensor:
        """With coordinates for the artefacts: those of `like`, or else zero."""
        extra = z.new_zeros(len(self.artefacts.names)) if like is None else like[z.shape[1] :]
        return torch.cat([z, extra.expand(len(z), -1)], dim=1)

    def _rough_gram(self, z: Tensor) -> Tensor:
        return self.rough(self._padded(z))

    def _first_starts(self, count: int) -> Tensor:
        starts, centre = self.starts, self.centre[None]
        given = [] if self.warm is None else [self.warm]
        drawn = []
        if not self.settings.blind:
            given += [centre, starts.own[None]]
            drawn = [starts.around(centre, count // 4, width) for width in (0.3, 0.7)]
        drawn.append(starts.around(starts.generic[None], count))
        points = torch.cat(drawn)[: max(count - sum(map(len, given)), 0)]
        if len(points):
            given.append(starts.with_best_gain(points, self._rough_gram))
        return torch.cat(given)

    def _race(self, optimizer: LevenbergMarquardt, z: Tensor) -> Descent:
        state = optimizer.begin(z)
        for share, steps in RACE:
            racers = state.best(max(round(share * len(z)), FINALISTS))
            # A first fit has nothing to fall back on, so its first heat is always run.
            owed = self.warm is None and share == 1
            state = optimizer.run(racers, steps, math.inf if owed else self.race_deadline)
        return state.best(len(z))


def _distinct(state: Descent, count: int) -> Descent:
    """The best rows of a sorted state, passing over those in the same minimum as a better one."""
    cost = state.cost
    new = torch.cat([torch.ones(1, dtype=torch.bool), cost[1:] > cost[:-1] * _SAME_MINIMUM])
    return state.rows(new).best(count)
