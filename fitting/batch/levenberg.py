"""The steps of `search.levenberg` as Torch operations, none of which reads a value."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from odesim.fitting.search.levenberg import Descent
from odesim.fitting.search.levenberg_kernel import DAMPING_RANGE, EASING, LONGEST_STEP, STIFFENING


@dataclass(frozen=True)
class BatchStep:
    """Each row has its own box."""

    objective: Callable[[Tensor], Tensor]
    low: Tensor
    high: Tensor
    tolerance: float
    floor: float

    def __call__(self, state: Descent) -> Descent:
        z, gram, damping, stalls = state
        hessian, gradient, cost = gram[:, :-1, :-1], gram[:, :-1, -1], state.cost
        moving = ~torch.where(gradient > 0, z <= self.low, z >= self.high)
        size = hessian.diagonal(dim1=1, dim2=2).mean(1, keepdim=True).clamp(min=1e-300)
        system = hessian * (moving[:, :, None] & moving[:, None, :]) / size[..., None]
        system.diagonal(dim1=1, dim2=2).add_(damping[:, None])
        step = torch.linalg.solve_ex(system, -gradient * moving / size).result.nan_to_num(0, 0, 0)
        step = step.clamp(-LONGEST_STEP, LONGEST_STEP)
        trial = Descent.at(self.objective, (z + step).clamp(self.low, self.high))
        step = trial.z - z
        predicted = -(step * (2 * gradient + (hessian * step[:, None, :]).sum(2))).sum(1)
        gained = cost - trial.cost
        better = gained > 0
        quality = (gained / predicted).nan_to_num(0).clamp(0, 1)
        change = torch.where(better, (1 - (2 * quality - 1) ** 3).clamp(min=EASING), STIFFENING)
        slight = torch.maximum(gained, predicted.abs()) <= self.tolerance * cost + self.floor
        return Descent(
            torch.where(better[:, None], trial.z, z),
            torch.where(better[:, None, None], trial.gram, gram),
            (damping * change).clamp(*DAMPING_RANGE),
            (stalls + 1) * slight,
        )
