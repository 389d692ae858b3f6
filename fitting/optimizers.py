"""The two Torch optimisers of a fit. Each moves one parameter, a batch of independent points."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.search.levenberg import FIRST_DAMPING, Box, Descent, Levenberg


class LevenbergMarquardt(torch.optim.Optimizer):
    """Least squares by damped Gauss-Newton steps. Like L-BFGS, it takes several iterations in a
    step, calls its closure in each, and needs the same objective at every call.

    The parameter is (starts, coordinates), in float64. The closure needs no `backward`. For the
    residuals r of each start and their Jacobian J, it returns [J r]ᵀ[J r], as (starts,
    coordinates + 1, coordinates + 1).

    Args:
        params: The one parameter.
        max_iter: The most iterations in a step.
        box: The least and the greatest value of each coordinate.
        tolerance, floor: A start rests once iterations gain less than tolerance·cost + floor.
        plain_units: For coordinates that are logarithms of values which should move on a linear
            scale, the logarithm of that scale's unit. The others have NaN.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        max_iter: int = 8,
        box: Box | None = None,
        tolerance: float = 1e-9,
        floor: float | Tensor = 0.0,
        plain_units: Tensor | None = None,
    ) -> None:
        defaults = {"max_iter": max_iter, "box": box, "tolerance": tolerance, "floor": floor}
        super().__init__(params, defaults | {"plain_units": plain_units})
        points = [p for group in self.param_groups for p in group["params"]]
        if len(points) != 1 or points[0].ndim != 2 or points[0].dtype != torch.float64:
            raise InputError(
                "LevenbergMarquardt moves one parameter. Give a single (starts, coordinates) "
                "tensor in float64."
            )

    @property
    def descent(self) -> Descent | None:
        """Where the starts stand, unless the parameter has been changed since the last step."""
        z = self.param_groups[0]["params"][0]
        state = Descent(**self.state[z]) if self.state[z] else None
        if not state or not torch.equal(state.z, z):
            return None
        return state._replace(stalls=state.stalls.long())  # Torch loads every state as floats

    def resume(self, state: Descent) -> None:
        """Go on from a descent that was begun elsewhere."""
        z = self.param_groups[0]["params"][0]
        z.detach().copy_(state.z)
        self.state[z] = state._asdict()

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Tensor], deadline: float = math.inf
    ) -> Tensor:
        """Returns the least sum of squares. No iteration begins after the `deadline`, on the
        monotonic clock."""
        group = self.param_groups[0]
        z = group["params"][0]

        def objective(points: Tensor) -> Tensor:
            z[: len(points)] = points  # starts that rest are left out
            with torch.enable_grad():
                return closure().detach()[: len(points)]

        box = group["box"] or (z.new_tensor(-math.inf), z.new_tensor(math.inf))
        how = group["tolerance"], group["floor"], group["plain_units"]
        levenberg = Levenberg(objective, box, *how)
        state = self.descent or levenberg.begin(z.detach(), FIRST_DAMPING)
        try:
            state = levenberg.run(state, group["max_iter"], deadline)
        finally:  # so that an interrupt leaves no trial in the parameter
            self.resume(state)
        return state.cost.min()


class BoxedAdam(torch.optim.Adam):
    """Adam within a box. A point whose loss or gradient is not finite, as when forward Euler has
    become unstable, goes back to where it last was finite and stays there.

    The closure calls `backward`, and returns the loss of each point.
    """

    def __init__(self, z: Tensor, lr: float, box: Box) -> None:
        super().__init__([z], lr=lr)
        self.box, self._sound = box, z.detach().clone()
        #: For each point, whether it has always been finite.
        self.stable = torch.ones_like(z.sum(-1), dtype=torch.bool)

    def step(self, closure: Any = None) -> Any:
        z = self.param_groups[0]["params"][0]
        with torch.enable_grad():
            losses = closure().detach()
        with torch.no_grad():
            self.stable = self.stable & (losses + z.grad.sum(-1)).isfinite()
            self._sound = z.where(self.stable[..., None], self._sound)
            super().step()
            z.copy_(z.clamp(*self.box).where(self.stable[..., None], self._sound))
        return losses
