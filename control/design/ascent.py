"""Gradient ascent with projection, for a batch of starts."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor


def ascend(
    objective: Callable[[Tensor], Tensor],
    project: Callable[[Tensor], Tensor],
    starts: Tensor,
    iterations: int,
    deadline: float = math.inf,
) -> tuple[Tensor, Tensor]:
    """The best point that each row met, and its value. Coordinates should span about 1.

    Each coordinate has its own stride, which grows while its gradient keeps its sign (Rprop). The
    gradient's size would mislead: for a saturating opsin it differs by decades from dark to light.
    """
    point = best = project(starts)
    best_value = point.new_full((len(point),), -math.inf)
    stride, heading = torch.full_like(point, 0.1), torch.zeros_like(point)
    for _ in range(iterations):
        with torch.enable_grad():
            value = objective(probe := point.detach().requires_grad_())
            (gradient,) = torch.autograd.grad(value.sum(), probe)
        better = (value > best_value) & value.isfinite()
        best, best_value = (
            point.where(better[:, None], best),
            value.detach().where(better, best_value),
        )
        if time.monotonic() > deadline:
            break
        sign = gradient.nan_to_num(0).sign()
        turned = sign * heading < 0
        stride = (stride * torch.where(turned, 0.5, 1.2)).clamp(max=0.5)
        point = project(point + stride * sign)
        # A coordinate that has just overshot gets no blame for it a second time.
        heading = sign.masked_fill(turned, 0)
    return best, best_value
