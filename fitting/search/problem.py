"""One fit's working parts: its objectives, its box and its starts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.coordinates import Coordinates
from odesim.fitting.objective import Artefacts, Objective
from odesim.fitting.search.starts import Starts
from odesim.fitting.search.surrogate import DELAYED, RELAXING, RESTLESS, thinned, without_lead
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.recording import Recording
from odesim.solvers.sensitivity import Sweep
from odesim.solvers.system import system_of

FINALISTS = 8  # one block of SIMD lanes, which costs no more than one start
_ROUGH_STEPS = 1e-4  # the tolerance of adaptive steps on the stand-in
_ROUNDING = 1e-13  # of the output's size


class Search:
    """`warm` holds the free parameters' values at the best points of an earlier fit."""

    def __init__(
        self,
        model: Model,
        recordings: Sequence[Recording],
        settings: FitSettings,
        seed: Sequence[int],
        warm: Tensor | None = None,
    ) -> None:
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
            return self.padded(self.warm[:1])
        if not self.settings.blind:
            return self.padded(self.centre[None])
        tries = self.padded(self.starts.around(self.centre[None], FINALISTS))
        return tries[self.whole(tries).sum((1, 2)).isfinite().byte().argmax()][None]

    def rmse(self, z: Tensor) -> float:
        """Of the first point, on all the samples that are fitted."""
        count = sum(np.square(p.table[:, -1]).sum() * p.outputs for p in self.whole.parts.values())
        return math.sqrt(self.whole(z[:1])[0, -1, -1].item() / count) if len(z) else math.inf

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

    def padded(self, z: Tensor, like: Tensor | None = None) -> Tensor:
        """With coordinates for the artefacts: those of `like`, or else zero."""
        extra = z.new_zeros(len(self.artefacts.names)) if like is None else like[z.shape[1] :]
        return torch.cat([z, extra.expand(len(z), -1)], dim=1)

    def _rough_gram(self, z: Tensor) -> Tensor:
        return self.rough(self.padded(z))

    def drawn(self, count: int) -> Tensor:
        """Random starts. Unless blind, half of them lie around the model's values."""
        starts, widths = self.starts, () if self.settings.blind else (0.3, 0.7)
        near = [starts.around(self.centre[None], count // 4, width) for width in widths]
        far = starts.around(starts.generic[None], count - sum(map(len, near)))
        points = torch.cat([*near, far])
        return self.padded(starts.with_best_gain(points, self._rough_gram) if count else points)
