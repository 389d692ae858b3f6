"""Design criteria that know how well earlier recordings have fixed the parameters."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from odesim.control.design.criterion import Criterion, jointly
from odesim.control.design.rival import Response, Rival
from odesim.control.design.space import DesignSettings, StimulusSpace
from odesim.fitting.statistics.noise import RESOLUTION
from odesim.models.base import Model
from odesim.recording import Stimulus

if TYPE_CHECKING:
    from odesim.fitting.result import Fit

_STEP = 1e-4  # of the differences, in the coordinates of a fit


class _Probes(NamedTuple):
    """The response at a rival's values and a step along each principal axis of its information,
    and the factors that turn those steps' effects into Kᵀ."""

    response: Response
    weights: Tensor


#: For one rival that is refitted to each of the others: their places, what it still misses of
#: each (stimuli, others, samples), and its moves (stimuli, others, parameters).
_Left = tuple[list[int], Tensor, Tensor]


class InformedCriterion(Criterion):
    """Eq. 7 with another gain, for models linearised about their values.

    Moving a model's parameters by δ changes its new response by K·δ, and adds |δ|² to its sum of
    squares on the earlier stimuli. For predictions that differ by d:

    - "refit" is the least |d − K·δ|² + |δ|², which is what one model still misses after a refit
      if the other is true (T-optimality), as a mean over the two cases;
    - "precision" is det(1 + KᵀK), the factor by which the information grows, per parameter.

    The uncertain values of a fit's rig are among its parameters. So a difference that the rig
    could imitate gains nothing.
    """

    def __init__(
        self,
        models: "Sequence[Model | Fit]",
        space: StimulusSpace,
        settings: DesignSettings,
        previous: Sequence[Stimulus],
        solver: str,
        method: str,
        noise: float,
    ) -> None:
        super().__init__(models, space, settings, previous, solver, method)
        pulse = torch.from_numpy(space.stimulus(space.box()).input)[None]
        typical = torch.stack([response(pulse) for response in self._responses])
        noise = max(noise, RESOLUTION * float(typical.nan_to_num(0, 0, 0).abs().max())) or 1.0
        self.probes = [self._probes(rival, noise) for rival in self.rivals]

    def gain(self, w: Tensor) -> Tensor:
        u = self.inputs(w)
        if self.settings.criterion == "precision":
            grown = [_grown(self._linearised(probes, u)[1]) for probes in self.probes]
            return jointly([(one.logdet() / max(one.shape[1], 1)).exp() for one in grown])
        with torch.no_grad():
            responses = [self._linearised(probes, u) for probes in self.probes]
        count = len(responses)
        left = {}
        for one, (y, k) in enumerate(responses):
            others = [other for other in range(count) if other != one]
            apart = torch.stack([y - responses[other][0] for other in others], 1)
            moves = torch.linalg.solve_ex(_grown(k), k @ apart.mT).result.mT
            left[one] = others, apart - moves @ k, moves
        if u.requires_grad:
            left = self._with_gradients(left, u)
        each = {
            (one, other): (missed[:, n].square().sum(1) + moves[:, n].square().sum(1))
            / missed.shape[2]
            for one, (others, missed, moves) in left.items()
            for n, other in enumerate(others)
        }
        return jointly([(each[a, b] + each[b, a]) / 2 for a, b in combinations(range(count), 2)])

    def _with_gradients(self, left: dict[int, _Left], u: Tensor) -> dict[int, _Left]:
        """The same values, as functions of the input. At a minimum the value does not change with
        the move, so the adjoint need only pass through each move, and not through every probe."""
        traces = {}
        for one, (_, _, moves) in left.items():
            probes = self.probes[one]
            along = moves.nan_to_num(0, 0, 0) * probes.weights
            size = along.norm(dim=2, keepdim=True).clamp(min=1e-300)
            shares = torch.nn.functional.pad(along / size, (0, 0, 1, 0))
            y = probes.response(u, shares)
            traces[one] = y[:, 0], ((y[:, 1:] - y[:, :1]) * size).nan_to_num(0, 0, 0)
        result = {}
        for one, (others, missed, moves) in left.items():
            y, moved = traces[one]
            varying = torch.stack([y - traces[other][0] for other in others], 1) - moved
            result[one] = others, missed + (varying - varying.detach()), moves
        return result

    def _linearised(self, probes: _Probes, u: Tensor) -> tuple[Tensor, Tensor]:
        """The response to each stimulus, and Kᵀ."""
        y = probes.response(u)
        changes = (y[:, 1:] - y[:, :1]).nan_to_num(0, 0, 0)  # a probe may diverge on its own
        return y[:, 0], changes * probes.weights[:, None]

    def _probes(self, rival: Rival, noise: float) -> _Probes:
        information = rival.information() + torch.diag((noise / rival.deviations) ** 2)
        strengths, axes = torch.linalg.eigh(information)
        theta = rival.theta.repeat(len(strengths) + 1, 1)
        theta[1:, rival.predictor.places] += _STEP * axes.T * rival.slopes
        weights = 1 / (_STEP * strengths.clamp(min=noise**2).sqrt())
        return _Probes(rival.response(theta, self.at_rest), weights)


def _grown(k: Tensor) -> Tensor:
    return torch.eye(k.shape[1], dtype=k.dtype) + k @ k.mT
