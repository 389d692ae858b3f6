"""Where, and by which solver, a batch of stimuli of one shape is simulated."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.models.base import Model
from odesim.solvers import scan, simulate
from odesim.solvers.system import System, system_of

T = TypeVar("T")


@dataclass(frozen=True)
class Engine:
    """Stimuli are given as levels (..., levels) that each last `hold` samples.

    Trajectories are computed in `dtype`. Parameters and levels stay in float64.
    """

    device: torch.device
    dtype: torch.dtype
    solver: str
    hold: int
    samples: int
    dt: float

    def respond(self, model: Model, theta: Tensor, levels: Tensor, method: str) -> Tensor:
        """(rows, samples, outputs), for theta (rows, parameters) and levels (rows, levels)."""
        if self.solver == "scan":
            how = (self.hold, self.dt, method, self.dtype)
            y = scan.outputs(linear_system(model), theta, levels[..., None], *how)
            return y[:, : self.samples]
        u = levels[..., None].expand(-1, -1, self.hold).flatten(1)[:, : self.samples]
        y = simulate(model, u, self.dt, solver=self.solver, method=method, parameters=theta)
        return y.reshape(len(u), self.samples, -1)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def adopt(self, holder: T) -> T:
        """A copy of an object, with the tensors that it holds moved to the device."""

        def moved(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(moved, value))
            return value.to(self.device) if isinstance(value, Tensor) else value

        there = copy.copy(holder)
        vars(there).update({name: moved(value) for name, value in vars(holder).items()})
        return there


def linear_system(model: Model) -> System:
    system = system_of(model)
    if not system or not system.is_linear:
        raise InputError(
            f"{model.name} is not linear in its states, as a batch on scan needs. Use the CPU "
            "with the default solver."
        )
    return system
