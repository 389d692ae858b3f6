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
# Behind a rig, the gain is summed over samples up to this far apart, and at least this many to a
# step. A rig passes little that is quicker, and the design then takes half the time.
_WIDEST_SPACING_MS, _FEWEST_IN_A_STEP = 0.2, 10


class _Probes(NamedTuple):
    """The response at a rival's values and a step along each principal axis of its information,
    and the factors that turn those steps' effects into Kᵀ."""

    response: Response
    weights: Tensor


class _Refit(NamedTuple):
    """One rival, refitted to each of the `others`: what it still misses of them (stimuli, others,
    samples), and its moves δ (stimuli, others, parameters)."""

    others: list[int]
    missed: Tensor
    moves: Tensor

    def left(self, other: int) -> Tensor:
        place = self.others.index(other)
        squares = self.missed[:, place].square().sum(1) + self.moves[:, place].square().sum(1)
        return squares / self.missed.shape[2]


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
        self.stride = 1
        if not any(rival.is_bare for rival in self.rivals) and method not in ("euler", "rk4"):
            widest = int(_WIDEST_SPACING_MS / space.dt_ms + 1e-9)
            self.stride = max(1, min(widest, space.hold // _FEWEST_IN_A_STEP))
        self.probes = [self._probes(rival, noise) for rival in self.rivals]

    def gain(self, w: Tensor) -> Tensor:
        u = self.inputs(w)[:, :: self.stride]
        if self.settings.criterion == "precision":
            grown = [_grown(_linearised(probes, u)[1]) for probes in self.probes]
            return jointly([(one.logdet() / max(one.shape[1], 1)).exp() for one in grown])
        with torch.no_grad():
            responses, refits = [_linearised(probes, u) for probes in self.probes], []
        for one, (y, k) in enumerate(responses):
            others = [other for other in range(len(responses)) if other != one]
            apart = torch.stack([y - responses[other][0] for other in others], 1)
            moves = torch.linalg.solve_ex(_grown(k), k @ apart.mT).result.mT
            refits.append(_Refit(others, apart - moves @ k, moves))
        if u.requires_grad:
            refits = self._with_gradients(refits, u)
        pairs = combinations(range(len(refits)), 2)
        return jointly([(refits[a].left(b) + refits[b].left(a)) / 2 for a, b in pairs])

    def _with_gradients(self, refits: Sequence[_Refit], u: Tensor) -> list[_Refit]:
        """The same values, as functions of the input. At a minimum the value does not change with
        the move, so the adjoint need only pass through each move, and not through every probe."""
        traces, changes = [], []
        for refit, probes in zip(refits, self.probes, strict=True):
            along = refit.moves.nan_to_num(0, 0, 0) * probes.weights
            size = along.norm(dim=2, keepdim=True).clamp(min=1e-300)
            y = probes.response(u, torch.nn.functional.pad(along / size, (0, 0, 1, 0)))
            traces.append(y[:, 0])
            changes.append(((y[:, 1:] - y[:, :1]) * size).nan_to_num(0, 0, 0))
        result = []
        for refit, y, change in zip(refits, traces, changes, strict=True):
            missed = torch.stack([y - traces[other] for other in refit.others], 1) - change
            result.append(refit._replace(missed=refit.missed + (missed - missed.detach())))
        return result

    def _probes(self, rival: Rival, noise: float) -> _Probes:
        information = rival.information() + torch.diag((noise / rival.deviations) ** 2)
        strengths, axes = torch.linalg.eigh(information)
        theta = rival.theta.repeat(len(strengths) + 1, 1)
        theta[1:, rival.predictor.places] += _STEP * axes.T * rival.slopes
        # Each sample stands for `stride` of them, so the earlier ones weigh that much less.
        weights = 1 / (_STEP * (strengths.clamp(min=noise**2) / self.stride).sqrt())
        like = Stimulus(self.at_rest.input[:: self.stride], self.space.dt_ms * self.stride)
        return _Probes(rival.response(theta, like), weights)


def _linearised(probes: _Probes, u: Tensor) -> tuple[Tensor, Tensor]:
    """The response to each stimulus, and Kᵀ."""
    y = probes.response(u)
    changes = (y[:, 1:] - y[:, :1]).nan_to_num(0, 0, 0)  # a probe may diverge on its own
    return y[:, 0], changes * probes.weights[:, None]


def _grown(k: Tensor) -> Tensor:
    return torch.eye(k.shape[1], dtype=k.dtype) + k @ k.mT
