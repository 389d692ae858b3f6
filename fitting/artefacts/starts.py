"""Starts for a fit with the rig: points and recordings that lead out of a bare fit's minimum."""

import math

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.artefacts.trials import residuals_at
from odesim.fitting.search.levenberg import Descent
from odesim.fitting.search.problem import FitProblem
from odesim.prediction.experiment import Experiment
from odesim.prediction.observation import IDEAL
from odesim.prediction.predictor import Predictor
from odesim.recording import Recording

_MOST_SLOWED = 24  # rates
_FAINT = 100.0  # variances: a parameter that moves the sum of squares less has all but run off


class RigStarts:
    """For one model: `plain` is its problem without artefacts, and `opened` with all of them free.
    No variance is taken to be below `floor`."""

    def __init__(self, plain: FitProblem, opened: FitProblem, floor: float) -> None:
        self.plain, self.open, self.floor = plain, opened, floor
        self.cell = len(plain.centre)  # how many of the coordinates are the model's

    def slowed(self, z: Tensor) -> Tensor:
        """For each rate, the first point with that rate as slow as the gaps are long. A scheme that
        recovers well within a gap has no gradient toward one that does not."""
        rig = self.open.rig.observation
        rates = (self.plain.starts.per_rate == 1).nonzero()[:, 0][
            : _MOST_SLOWED * rig.has("retention")
        ]
        points = z[:1].repeat(len(rates), 1)
        points[range(len(rates)), rates] = -math.log(rig.retention_ms)
        return points

    def revived(self, state: Descent) -> Tensor:
        """The points, with each parameter that has run off brought back until it just matters.

        On a log scale a rate near zero has no gradient. Sweeps from rest can leave the slow
        recovery there, and the gaps between sweeps could then never raise it.
        """
        z, problem = state.z.clone(), self.plain
        variance = (state.cost / problem.samples).clamp(min=self.floor)[:, None]
        leverage = state.gram.diagonal(dim1=1, dim2=2)[:, : self.cell] / variance
        # Its effect is proportional to its value, or to the inverse, so the leverage to the square.
        reach = (0.5 * (_FAINT / leverage).log()).nan_to_num(0).clamp(min=0)
        way_back = (problem.centre - z[:, : self.cell]).clamp(-reach, reach)
        z[:, : self.cell] += way_back * problem.coordinates.logarithmic
        return z

    def on_an_ideal_rig(self, z: Tensor) -> list[Recording]:
        """The bare model's response from rest at z, plus what that point leaves unexplained."""
        problem = self.open
        sweeps, residuals = problem.whole.predictor.experiment.sweeps, residuals_at(problem, z)
        how = problem.settings.solver, problem.settings.method
        bare = Predictor(problem.model, Experiment.of(problem.recordings), IDEAL, (), *how)
        theta = torch.cat([problem.coordinates.vector(z[:, : self.cell]), IDEAL.vector()[None]], 1)
        recordings = []
        for place, (one, trace) in enumerate(
            zip(problem.recordings, bare.traces(theta), strict=True)
        ):
            own = [e for s, e in zip(sweeps, residuals, strict=True) if s.recording == place]
            output = np.nan_to_num(trace[0].numpy() + np.mean(own, axis=0), posinf=0, neginf=0)
            recordings.append(Recording(one.stimulus, output[:, 0], mask=one.mask))
        return recordings
