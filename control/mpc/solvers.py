"""The same problem in Torch, for projected gradients and for Ipopt."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from odesim.control import ipopt
from odesim.control.design.ascent import ascend
from odesim.control.mpc.settings import MPCSettings
from odesim.fitting.forecast.base import Forecaster


@dataclass(frozen=True, eq=False)
class StepProblem:
    """One step's problem. `voltages` and `currents` are what is settled, oldest first."""

    forecaster: Forecaster
    settings: MPCSettings
    voltages: Tensor
    currents: Tensor
    goal: Tensor

    def cost(self, plan: Tensor) -> Tensor:
        """Eq. 12 of Fehrman and Meliza, for plans of the shape (..., horizon)."""
        batch, settings = plan.shape[:-1], self.settings
        currents = torch.cat([self.currents.expand(*batch, -1), plan], -1)
        later = self.forecaster(self.voltages.expand(*batch, -1), currents)
        errors = (later[..., settings.delay :] - self.goal).square()
        jumps = currents[..., -settings.horizon - 1 :].diff().square()
        return (settings.q * errors + settings.r * jumps).sum(-1) + settings.s * errors[..., -1]


def by_gradient(problem: StepProblem, start: Tensor) -> Tensor | None:
    limit = problem.settings.limit
    best, value = ascend(
        lambda share: -problem.cost(share * limit),
        lambda share: share.clamp(-1, 1),
        start[None] / limit,
        problem.settings.iterations or 60,
    )
    return best[0] * limit if value.isfinite().all() else None


def by_ipopt(problem: StepProblem, start: Tensor) -> Tensor | None:
    limit = problem.settings.limit
    cost = ipopt.differentiable(lambda share: problem.cost(share * limit))
    options = {"max_iter": problem.settings.iterations or 200, "tol": 1e-5}
    solution = ipopt.minimise(ipopt.Program(cost, (-1, 1)), (start / limit).numpy(), options)
    return solution.point.clamp(-1, 1) * limit if solution.converged else None


#: Each gives the best plan, or None if it failed.
SOLVERS: dict[str, Callable[[StepProblem, Tensor], Tensor | None]] = {
    "gradient": by_gradient,
    "ipopt": by_ipopt,
}
