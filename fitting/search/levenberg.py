"""Levenberg-Marquardt within a box, for a batch of independent starts on any device."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

#: The damping that a descent begins with: from far away, and from near a minimum. It is a share of
#: the Hessian's mean diagonal. Marquardt's scaling by each diagonal entry lets a rate that has
#: little effect run off, and reached the best minimum from a tenth as many starts.
FIRST_DAMPING, SLIGHT_DAMPING = 1e-2, 1e-5
PATIENCE = 4  # steps in a row that gain next to nothing
# Other values for these three moved the share of starts that succeed by less than chance does.
_LONGEST_STEP = 2.0  # in any coordinate: a rate changes by at most e² at once
_EASING, _STIFFENING = 0.25, 3.0  # the damping's factor after the best of steps, and a failed one
_DAMPING_RANGE = (1e-15, 1e15)

#: The least and the greatest value of each coordinate.
Box = tuple[Tensor, Tensor]
#: From points (..., coordinates) to the Gram matrices of (dr/dz, r), for residuals r.
GramAt = Callable[[Tensor], Tensor]


class Descent(NamedTuple):
    """Its leading axes are (starts), or (cells, starts). `gram` is the objective's at `z`."""

    z: Tensor
    gram: Tensor
    damping: Tensor
    stalls: Tensor

    @classmethod
    def at(cls, z: Tensor, gram: Tensor, damping: float) -> "Descent":
        """A start that diverges costs infinity, and takes no step."""
        sound = _is_sound(gram)
        gram = gram.where(sound[..., None, None], math.inf)
        return cls(z, gram, z.new_full(z.shape[:-1], damping), ~sound * PATIENCE)

    @property
    def cost(self) -> Tensor:
        return self.gram[..., -1, -1]

    @property
    def size(self) -> int:
        """The number of starts."""
        return self.stalls.shape[-1]

    def rows(self, index: Tensor) -> "Descent":
        """The starts at those places, which each cell has its own of."""
        if index.ndim == 1:
            return Descent(*(field[index] for field in self))
        return Descent(*(field.take_along_dim(_like(index, field), 1) for field in self))

    def best(self, count: int) -> "Descent":
        return self.rows(self.cost.argsort(dim=-1, stable=True)[..., :count])

    def joined(self, other: "Descent") -> "Descent":
        axis = self.stalls.ndim - 1
        return Descent(*(torch.cat(pair, axis) for pair in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Levenberg:
    """A start has converged when steps gain less than `tolerance`·cost + `floor`.

    Attributes:
        plain_units: For each logarithmic coordinate whose value is to move on a linear scale, the
            logarithm of one unit of that scale. The others have NaN.
        on_step: Is called after every step.
    """

    objective: GramAt
    box: Box
    tolerance: float
    floor: float | Tensor
    plain_units: Tensor | None = None
    on_step: Callable[[], None] | None = None

    def begin(self, z: Tensor, damping: float = FIRST_DAMPING) -> Descent:
        z = z.clamp(*self.box)
        return Descent.at(z, self.objective(z), damping)

    def run(self, state: Descent, steps: int, deadline: float = math.inf) -> Descent:
        """No step begins after the deadline. Starts that have converged leave the batch, unless it
        has an axis of cells, and so must keep its shape."""
        for _ in range(steps if state.z.shape[-1] else 0):
            going = state.stalls < PATIENCE
            if not may_hold(going) or time.monotonic() > deadline:
                break
            if going.ndim > 1:
                pairs = zip(self._step(state), state, strict=True)
                state = Descent(*(new.where(_like(going, new), old) for new, old in pairs))
            elif len(rows := going.nonzero()[:, 0]) < len(going):
                pairs = zip(self._step(state.rows(rows)), state, strict=True)
                state = Descent(*(old.index_copy(0, rows, new) for new, old in pairs))
            else:
                state = self._step(state)
            if self.on_step:
                self.on_step()
        return state

    def foreseen(self, state: Descent) -> tuple[Tensor, Tensor]:
        """By each start's quadratic model with slight damping: its best point, and the gain."""
        trial, gain = self._trial(state.z, state.gram, SLIGHT_DAMPING)
        return trial, gain.abs().nan_to_num(0, 0)

    def _step(self, state: Descent) -> Descent:
        z, gram, damping, stalls = state
        trial, predicted = self._trial(z, gram, damping[..., None])
        there, cost = self.objective(trial), state.cost
        gained = (cost - there[..., -1, -1]).where(_is_sound(there), -math.inf)
        better = gained > 0
        # Nielsen's rule: the better the quadratic model did, the less the next step is damped.
        quality = (gained / predicted).clamp_(0, 1).mul_(2).sub_(1)
        change = quality.pow_(3).neg_().add_(1).clamp_(min=_EASING).where(better, _STIFFENING)
        slight = gained.maximum(predicted.abs()) <= self.tolerance * cost + self.floor
        return Descent(
            trial.where(better[..., None], z),
            there.where(better[..., None, None], gram),
            change.mul_(damping).clamp_(*_DAMPING_RANGE),
            (stalls + 1).mul_(slight),
        )

    def _trial(self, z: Tensor, gram: Tensor, damping: Tensor | float) -> tuple[Tensor, Tensor]:
        """The damped step's end, with coordinates held that press on the box, and its gain."""
        hessian, gradient, (low, high) = gram[..., :-1, :-1], gram[..., :-1, -1], self.box
        scale = torch.where(gradient > 0, z > low, z < high).to(z.dtype)
        squares = hessian.diagonal(dim1=-2, dim2=-1)
        if self.plain_units is not None:
            plain = self.plain_units.isfinite()
            # A value far above its unit moves by a share of itself.
            units = (self.plain_units - z).exp_().clamp_(min=0.25).where(plain, 1.0)
            scale, squares = scale * units, squares * units * units
        system = hessian * (scale[..., None] * scale[..., None, :])
        size = squares.mean(-1, keepdim=True).clamp_(min=1e-280)
        system.diagonal(dim1=-2, dim2=-1).add_(size * damping)
        step = torch.linalg.solve_ex(system, (gradient * scale)[..., None]).result[..., 0]
        # Shortening the whole step would let one weak coordinate stall all the others.
        step = step.nan_to_num_(0, 0, 0).clamp_(-_LONGEST_STEP, _LONGEST_STEP).mul_(scale).neg_()
        if self.plain_units is None:
            trial = (z + step).clamp_(low, high)
            step = trial - z
        else:  # a value keeps its sign, and so loses at most nine tenths at once
            trial = (z + step.clamp(min=-0.9).log1p_().where(plain, step)).clamp_(low, high)
            step = (trial - z).expm1_().where(plain, trial - z)
        bend = (hessian * step[..., None, :]).sum(-1).add_(gradient, alpha=2)
        return trial, bend.mul_(step).sum(-1).neg_()


def may_hold(condition: Tensor) -> bool:
    """False if it is known to hold nowhere. Only on the CPU is a look free, so on another device
    it always may, and the whole schedule is queued without one value being read."""
    return not condition.is_cpu or bool(condition.any())


def _is_sound(gram: Tensor) -> Tensor:
    return gram.sum((-2, -1)).abs_() < math.inf


def _like(leading: Tensor, field: Tensor) -> Tensor:
    return leading.reshape(*leading.shape, *[1] * (field.ndim - leading.ndim))
