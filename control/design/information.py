"""Design criteria that know how well earlier recordings have fixed the parameters."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from odesim.control.design.criterion import Criterion, jointly
from odesim.control.design.space import DesignSettings, StimulusSpace
from odesim.control.discrimination.evidence import RESOLUTION
from odesim.fitting.coordinates import Coordinates
from odesim.models.base import Model
from odesim.recording import Stimulus
from odesim.solvers import simulate
from odesim.solvers.sensitivity import Sensitivities, Sweep

_STEP = 1e-4  # of the differences, in the coordinates of a fit


class InformedCriterion(Criterion):
    """Eq. 7 with another gain, for models linearised about their values.

    Moving a model's parameters by δ changes its new response by K·δ, and adds |δ|² to its sum of
    squares on the earlier stimuli. For predictions that differ by d:

    - "refit" is the least |d − K·δ|² + |δ|², which is what one model still misses after a refit
      if the other is true (T-optimality), as a mean over the two cases;
    - "precision" is det(1 + KᵀK), the factor by which the information grows, per parameter.
    """

    def __init__(
        self,
        models: Sequence[Model],
        space: StimulusSpace,
        settings: DesignSettings,
        previous: Sequence[Stimulus],
        solver: str,
        method: str,
        noise: float,
    ) -> None:
        super().__init__(models, space, settings, previous, solver, method)
        pulse = space.stimulus(space.box()).input
        typical = torch.stack([self._simulate(model, pulse, own) for model, own in self.models])
        noise = max(noise, RESOLUTION * float(typical.nan_to_num(0, 0, 0).abs().max())) or 1.0
        self.probes = [self._probes(model, previous, noise) for model in models]

    def gain(self, w: Tensor) -> Tensor:
        u, responses = self.inputs(w)[:, None], []
        for (model, _), (parameters, weights) in zip(self.models, self.probes, strict=True):
            y = self._simulate(model, u, parameters).flatten(2)
            changes = (y[:, 1:] - y[:, :1]).nan_to_num(0, 0, 0)  # a probe may diverge on its own
            responses.append((y[:, 0], changes * weights[:, None]))
        if self.settings.criterion == "precision":
            return jointly([(_grown(k).logdet() / max(k.shape[1], 1)).exp() for _, k in responses])
        return jointly(
            [
                (_left_after_refit(a - b, k_a) + _left_after_refit(b - a, k_b)) / 2
                for (a, k_a), (b, k_b) in combinations(responses, 2)
            ]
        )

    def _simulate(self, model: Model, u: Tensor | np.ndarray, parameters: Tensor) -> Tensor:
        dt, solver, method = self.space.dt_ms, self.solver, self.method
        return simulate(model, u, dt, solver=solver, method=method, parameters=parameters)

    def _probes(
        self, model: Model, previous: Sequence[Stimulus], noise: float
    ) -> tuple[Tensor, Tensor]:
        """The model's vector and a step along each principal axis of its information, and the
        factors that turn those steps' effects into Kᵀ."""
        coordinates = Coordinates(model)
        free, own, slopes = coordinates.free, coordinates.own, coordinates.own_slopes
        # Before any data, a parameter is taken as known to a factor of e.
        information = noise**2 * torch.eye(len(free), dtype=torch.float64)
        if previous and free:
            sweeps = [
                Sweep(np.full(n, s.dt), s.input, np.zeros((n, len(model.outputs))), np.ones(n))
                for s, n in zip(previous, map(len, previous), strict=True)
            ]
            earlier = Sensitivities(model, free, sweeps, self.solver, self.method)
            information += earlier.gram(own[None], slopes[None])[0, :-1, :-1].nan_to_num(0, 0, 0)
        strengths, axes = torch.linalg.eigh(information)
        parameters = own.repeat(len(free) + 1, 1)
        parameters[1:, free] += _STEP * axes.T * slopes
        return parameters, 1 / (_STEP * strengths.clamp(min=noise**2).sqrt())


def _grown(k: Tensor) -> Tensor:
    return torch.eye(k.shape[1], dtype=k.dtype) + k @ k.mT


def _left_after_refit(apart: Tensor, k: Tensor) -> Tensor:
    apart = apart[:, None]
    with torch.no_grad():  # at the minimum, the value does not change with the move
        move = torch.linalg.solve_ex(_grown(k), k @ apart.mT).result.mT
    left = (apart - move @ k).square().sum((1, 2)) + move.square().sum((1, 2))
    return left / apart.shape[2]
