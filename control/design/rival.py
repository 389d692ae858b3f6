"""A candidate as a design sees it: behind its rig, and in the state that the cell is in."""

from collections.abc import Sequence
from functools import cached_property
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
    """

    def __init__(
        self, candidate: "Model | Fit", previous: Sequence[Stimulus], solver: str, method: str
    ) -> None:
        self.model = model_of(candidate)
        bare = isinstance(candidate, Model) or not candidate.observation.has_artefacts
        self._fit = None if bare or isinstance(candidate, Model) else candidate
        self._rig = self._fit.uncertain_rig() if self._fit else None
        self._previous, self._how = previous, (solver, method)
        observation = self._rig.observation if self._rig else IDEAL
        self._ahead = Predictor(self.model, Experiment(()), observation, (), *self._how)
        self.theta = self._ahead.theta

    # These four are made on demand, since a design for Eq. 7 needs none and is over in a few ms.

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.model)

    @cached_property
    def slopes(self) -> Tensor:
        """d value / d coordinate for each free parameter, the rig's included."""
        own = self._coordinates.own_slopes
        return torch.cat([own, self._rig.slopes]) if self._rig else own

    @cached_property
    def deviations(self) -> Tensor:
        """How well each coordinate is known before any data: to a factor of e, or better."""
        own = torch.ones(len(self._coordinates.free)).double()
        return torch.cat([own, self._rig.deviations.clamp(max=1)]) if self._rig else own

    @cached_property
    def predictor(self) -> Predictor:
        """Of the earlier recordings, with derivatives."""
        observation, experiment = self._ahead.observation, Experiment(())
        if self._fit:
            experiment = Experiment.of(self._fit.recordings, observation.tells_repeats_apart)
        elif self._previous:
            experiment = Experiment.playing(self._previous, len(self.model.outputs))
        return Predictor(self.model, experiment, observation, self._coordinates.free, *self._how)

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
            if (baseline := self._ahead.observation.baseline).terms:
                (sweep,) = Experiment.playing([like], 1).sweeps
                basis = torch.from_numpy(np.ascontiguousarray(baseline.projection(sweep).basis))
        return Response(self._ahead, theta, like.dt, start, basis)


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
