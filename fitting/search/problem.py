"""One fit's working parts: its objectives, its box and its starts."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.artefacts.limits import RigCoordinates
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.objective import Objective
from odesim.fitting.search.starts import Starts
from odesim.fitting.search.surrogate import DELAYED, RELAXING, RESTLESS, surrogate, without_lead
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.prediction.experiment import Experiment
from odesim.prediction.predictor import Predictor
from odesim.recording import Recording
from odesim.solvers import TOLERANCE
from odesim.solvers.system import system_of

FINALISTS = 8  # one block of SIMD lanes, which costs no more than one start
_ROUGH_STEPS = 1e-4  # the tolerance of adaptive steps on the surrogate
# What rounding leaves of a residual, as a share of the output's size. Taking a baseline out of
# the sums of squares halves the digits.
_ROUNDING, _ROUNDING_OF_SUMS = 1e-13, 1e-7


class FitProblem:
    """A model, its recordings, and the rig that it is seen through.

    Attributes:
        warm: The model's coordinates at the best points of an earlier fit, best first.
        centre: The model's coordinates that starts are drawn around.
    """

    def __init__(
        self,
        model: Model,
        recordings: Sequence[Recording],
        settings: FitSettings,
        rig: RigCoordinates,
        seed: Sequence[int],
        warm: Tensor | None = None,
    ) -> None:
        """`warm` holds the values of the free parameters."""
        self.model, self.recordings, self.settings, self.rig = model, recordings, settings, rig
        self.coordinates = Coordinates(model)
        input_size = max(float(np.abs(r.stimulus.input).max()) for r in recordings) or 1.0
        self.output_size = max(float(np.abs(r.output[r.counted]).max()) for r in recordings) or 1.0
        self.starts = Starts(model, self.coordinates, (input_size, self.output_size), seed)
        self.warm = None if warm is None else self.coordinates.of_values(warm)
        self.samples = sum(map(len, recordings))
        self.centre = self.starts.generic
        if not settings.blind and self.coordinates.free:
            self.centre = self.starts.own_in_data_units(self._rough_gram)
        # The model's values may have been taken for the wrong unit, so the box holds both.
        lows, highs = self.coordinates.box(torch.stack([self.centre, self.starts.generic]))
        self._box = lows.amin(0), highs.amax(0)

    def through(
        self,
        rig: RigCoordinates,
        recordings: Sequence[Recording] | None = None,
        warm: Tensor | None = None,
    ) -> Self:
        """The same model, starts and box, with another rig, and if given other recordings and
        other warm points."""
        other = copy.copy(self)
        for name in ("whole", "rough", "box"):
            vars(other).pop(name, None)
        other.rig, other.recordings = rig, recordings or self.recordings
        other.warm = self.warm if warm is None else warm
        return other

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        (low, high), (rig_low, rig_high) = self._box, self.rig.box
        return torch.cat([low, rig_low]), torch.cat([high, rig_high])

    @property
    def floor(self) -> float:
        """A gain in the sum of squares that is only rounding."""
        rounding = _ROUNDING_OF_SUMS if self.rig.observation.baseline.terms else _ROUNDING
        return self.samples * (rounding * self.output_size) ** 2

    @cached_property
    def whole(self) -> Objective:
        """On every sample. Adam, as in the paper, sees the newest recording alone."""
        experiment = Experiment.of(self.recordings, self.rig.observation.tells_repeats_apart)
        if self.settings.optimizer == "adam":
            experiment = Experiment(experiment.sweeps[-1:])
        return self._objective(experiment, self.rig, TOLERANCE)

    @cached_property
    def rough(self) -> Objective:
        """On a surrogate, if there can be one: its uneven steps need the compiled solver, and a
        method that is accurate at any step."""
        settings, observation = self.settings, self.rig.observation
        if settings.solver not in ("auto", "compiled") or settings.method in ("euler", "rk4"):
            return self.whole
        if not (system := system_of(self.model)):
            return self.whole
        relaxes = system.is_linear and system.occupancies
        doublings = (
            RESTLESS if not relaxes else DELAYED if observation.has("delay_ms") else RELAXING
        )
        experiment = Experiment.of(self.recordings, observation.tells_repeats_apart)
        sweeps = list(surrogate(experiment, doublings).sweeps)
        for place, sweep in enumerate(sweeps):
            idles = doublings == RELAXING and not observation.has_artefacts
            if idles and system.at_rest(tuple(sweep.input[0].tolist())):
                sweeps[place] = without_lead(sweep)
        # The surrogate's nodes are too far apart to follow hum, so there it passes for noise.
        smooth = replace(observation, baseline=replace(observation.baseline, hum_hz=()))
        return self._objective(Experiment(tuple(sweeps)), self.rig.like(smooth), _ROUGH_STEPS)

    def first_start(self) -> Tensor:
        """The one start of a method that has no batch, as (1, coordinates)."""
        if self.warm is not None:
            return self.padded(self.warm[:1])
        if not self.settings.blind:
            return self.padded(self.centre[None])
        tries = self.padded(self.starts.around(self.centre[None], FINALISTS))
        return tries[self.whole(tries).sum((1, 2)).isfinite().byte().argmax()][None]

    def rmse(self, z: Tensor) -> float:
        """Of the first point, on all the samples that are fitted, with repeats averaged."""
        if not len(z):
            return math.inf
        theta, sweeps = self.whole.linearised(z[:1])[0], self.whole.predictor.experiment.sweeps
        residuals, total, count = self.whole.predictor.residuals(theta), 0.0, 0
        for place in {sweep.recording for sweep in sweeps}:
            own = [
                e for sweep, e in zip(sweeps, residuals, strict=True) if sweep.recording == place
            ]
            mean = np.mean(own, axis=0)[self.recordings[place].counted]
            total, count = total + float(np.vdot(mean, mean)), count + mean.size
        return math.sqrt(total / count)

    def padded(self, z: Tensor, like: Tensor | None = None) -> Tensor:
        """With coordinates for the rig: those of `like`, or else its present values."""
        if not self.rig.observation.free:
            return z
        extra = self.rig.of(self.rig.observation) if like is None else like[z.shape[1] :]
        return torch.cat([z, extra.expand(len(z), -1)], dim=1)

    def drawn(self, count: int) -> Tensor:
        """Random starts. Unless blind, half of them lie around the model's values."""
        starts, widths = self.starts, () if self.settings.blind else (0.3, 0.7)
        near = [starts.around(self.centre[None], count // 4, width) for width in widths]
        far = starts.around(starts.generic[None], count - sum(map(len, near)))
        points = torch.cat([*near, far])
        return self.padded(starts.with_best_gain(points, self._rough_gram) if count else points)

    def _rough_gram(self, z: Tensor) -> Tensor:
        return self.rough(self.padded(z))

    def _objective(
        self, experiment: Experiment, rig: RigCoordinates, tolerance: float
    ) -> Objective:
        how = self.settings.solver, self.settings.method, tolerance
        predictor = Predictor(self.model, experiment, rig.observation, self.coordinates.free, *how)
        return Objective(predictor, self.coordinates, rig)
