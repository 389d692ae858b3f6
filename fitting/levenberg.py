"""Levenberg-Marquardt within a box, for a batch of independent starts."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_DAMPING = 1e-2
_LONGEST_STEP = 2.0  # in any coordinate: a rate changes by at most e² at once
_PATIENCE = 4  # steps in a row that gain next to nothing


class Descent(NamedTuple):
    """One row for each start. `gram` is what an `Objective` gives at `z`."""

    z: Tensor
    gram: Tensor
    damping: Tensor
    idle: Tensor

    @property
    def cost(self) -> Tensor:
        return self.gram[:, -1, -1]

    def rows(self, which: Tensor | slice) -> "Descent":
        return Descent(*(field[which] for field in self))

    def best(self, count: int) -> "Descent":
        return self.rows(self.cost.argsort(stable=True)[:count])

    def joined(self, other: "Descent") -> "Descent":
        return Descent(*map(torch.cat, zip(self, other, strict=True)))


class LevenbergMarquardt:
    """A start has converged when steps gain less than `tolerance`·cost + `floor`."""

    def __init__(
        self,
        objective: Callable[[Tensor], Tensor],
        box: tuple[Tensor, Tensor],
        tolerance: float,
        floor: float,
    ) -> None:
        self.objective, (self.low, self.high) = objective, box
        self.tolerance, self.floor = tolerance, floor

    def begin(self, z: Tensor, damping: float = _FIRST_DAMPING) -> Descent:
        z = z.clamp(self.low, self.high)
        gram = self._evaluate(z)
        lost = gram[:, -1, -1].isinf()
        return Descent(z, gram, z.new_full((len(z),), damping), lost * _PATIENCE)

    def run(self, state: Descent, steps: int, deadline: float = math.inf) -> Descent:
        """Starts that have converged leave the batch. No step begins after the deadline."""
        state = Descent(*(field.clone() for field in state))
        for _ in range(steps if state.z.shape[1] else 0):
            active = (state.idle < _PATIENCE).nonzero()[:, 0]
            if not len(active) or time.monotonic() > deadline:
                break
            for field, moved in zip(state, self.step(state.rows(active)), strict=True):
                field[active] = moved
        return state

    def step(self, state: Descent) -> Descent:
        z, gram, damping, idle = state
        hessian, gradient, cost = gram[:, :-1, :-1], gram[:, :-1, -1], state.cost
        moving = ~torch.where(gradient > 0, z <= self.low, z >= self.high)
        # Damping all coordinates alike keeps weak ones from running off, as Marquardt's lets them.
        size = hessian.diagonal(dim1=1, dim2=2).mean(1, keepdim=True).clamp(min=1e-300)
        system = hessian * (moving[:, :, None] & moving[:, None, :]) / size[..., None]
        system.diagonal(dim1=1, dim2=2).add_(damping[:, None])
        step = torch.linalg.solve_ex(system, -gradient * moving / size).result.nan_to_num(0, 0, 0)
        step *= (_LONGEST_STEP / step.abs().amax(1, keepdim=True)).clamp(max=1)
        trial = (z + step).clamp(self.low, self.high)
        step = trial - z
        hoped = -(step * (2 * gradient + (hessian * step[:, None, :]).sum(2))).sum(1)
        there = self._evaluate(trial)
        gained = cost - there[:, -1, -1]
        better = gained > 0
        # Nielsen's rule: the better the quadratic model did, the less the next step is damped.
        quality = (gained / hoped).nan_to_num(0).clamp(0, 1)
        damping = damping * torch.where(better, (1 - (2 * quality - 1) ** 3).clamp(min=0.2), 4.0)
        slight = torch.maximum(gained, hoped.abs()) <= self.tolerance * cost + self.floor
        return Descent(
            torch.where(better[:, None], trial, z),
            torch.where(better[:, None, None], there, gram),
            damping.clamp(1e-15, 1e15),
            (idle + 1) * slight,
        )

    def _evaluate(self, z: Tensor) -> Tensor:
        """A row that diverges costs infinity, and touches no other row."""
        gram = self.objective(z)
        return torch.where(gram.sum((1, 2), keepdim=True).isfinite(), gram, torch.inf)
