"""A candidate as a design sees it: behind its rig, and in the state that the cell is in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.coordinates import Coordinates
from odesim.models.base import Model
from odesim.prediction.experiment import Experiment
from odesim.prediction.observation import IDEAL
from odesim.prediction.predictor import Predictor, Start
from odesim.recording import Stimulus

if TYPE_CHECKING:
    from odesim.fitting.result import Fit


class Rival:
    """A bare model is taken to be fitted to the `previous` stimuli, each played from rest on an
    ideal rig. A fit with artefacts brings its own rig and recordings.

    Attributes:
        theta: Its present values, as (1, parameters).
        slopes: d value / d coordinate for each free parameter, the rig's included.
        deviations: How well each coordinate is known before any data.
    """

    def __init__(
        self, candidate: "Model | Fit", previous: Sequence[Stimulus], solver: str, method: str
    ) -> None:
        self.model = model_of(candidate)
        bare = isinstance(candidate, Model) or not candidate.observation.has_artefacts
        self._fit = None if bare or isinstance(candidate, Model) else candidate
        coordinates = Coordinates(self.model)
        # Before any data, a parameter is taken as known to a factor of e.
        self.slopes, self.deviations = (
            coordinates.own_slopes,
            torch.ones(len(coordinates.free)).double(),
        )
        observation, experiment = IDEAL, Experiment(())
        if self._fit:
            rig = self._fit.uncertain_rig()
            observation = rig.observation
            experiment = Experiment.of(self._fit.recordings, observation.tells_repeats_apart)
            self.slopes = torch.cat([self.slopes, rig.slopes])
            self.deviations = torch.cat([self.deviations, rig.deviations.clamp(max=1)])
        elif previous:
            experiment = Experiment.playing(previous, len(self.model.outputs))
        how = coordinates.free, solver, method
        self.predictor = Predictor(self.model, experiment, observation, *how)
        self.theta = self.predictor.theta

    @property
    def is_bare(self) -> bool:
        return self._fit is None

    def information(self) -> Tensor:
        """JᵀJ of the earlier recordings, in the coordinates of a fit."""
        count = len(self.slopes)
        if not count or not self.predictor.experiment.sweeps:
            return torch.zeros(count, count, dtype=torch.float64)
        return self.predictor.gram(self.theta, self.slopes[None])[0, :-1, :-1].nan_to_num(0, 0, 0)

    def response(self, theta: Tensor, like: Stimulus) -> "Response":
        """What it gives next, for each row of theta, to stimuli that are timed and begin `like`
        that one."""
        start, basis = Start(), None
        if self._fit:
            start = self._fit.replay.next_start(like, theta)
            if (baseline := self.predictor.observation.baseline).terms:
                (sweep,) = Experiment.playing([like], 1).sweeps
                basis = torch.from_numpy(np.ascontiguousarray(baseline.projection(sweep).basis))
        return Response(self.predictor, theta, like.dt, start, basis)


class Response:
    """Call it with u (stimuli, samples) for (stimuli, rows of theta, samples · outputs). What a
    sweep's baseline could imitate is left out, since a fit would never see it."""

    def __init__(
        self, predictor: Predictor, theta: Tensor, dt: float, start: Start, basis: Tensor | None
    ) -> None:
        self._predictor, self._dt, self._basis = predictor, dt, basis
        # One row is shared by the whole batch, which spares the solver a copy for each member.
        self._single = len(theta) == 1
        self._theta = theta[0] if self._single else theta
        state = start.state[0] if self._single and start.state is not None else start.state
        self._start = start._replace(state=state)

    def __call__(self, u: Tensor, shares: Tensor | None = None) -> Tensor:
        """With `shares` (stimuli, rows, rows of theta − 1), each stimulus has rows of its own: the
        first of theta, plus those shares of the small steps from it to the others."""
        theta, state = self._theta, self._start.state
        if shares is not None and self._single:  # nothing is free, so every row is the first
            return self(u).expand(-1, shares.shape[1], -1)
        if shares is not None:
            theta = theta[0] + shares @ (theta[1:] - theta[0])
            state = None if state is None else state[0] + shares @ (state[1:] - state[0])
        start = self._start._replace(state=state)
        y = self._predictor.respond(u[:, None], self._dt, theta, start).flatten(2)
        return y if self._basis is None else y - (y @ self._basis) @ self._basis.T


def model_of(candidate: "Model | Fit") -> Model:
    return candidate if isinstance(candidate, Model) else candidate.model
