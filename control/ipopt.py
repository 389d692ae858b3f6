"""Ipopt, through cyipopt, on functions written in Torch."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from odesim.control.space import require_ipopt
from odesim.recording import Array

_CONVERGED = (0, 1)  # to the tolerance, or to the acceptable one


@dataclass(frozen=True, eq=False)
class Solution:
    """`point` is an optimum only if `converged`. `message` is Ipopt's own."""

    point: Tensor
    converged: bool
    message: str


def maximise(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    bounds: tuple[float, float],
    at_least: Callable[[Tensor], Tensor],
    iterations: int,
    deadline: float = math.inf,
) -> Solution:
    """Over a vector within bounds, where the scalar `at_least(x)` must not be negative."""
    require_ipopt()
    import cyipopt

    callbacks = _Callbacks(lambda x: -objective(x), at_least, deadline)
    low, high = (np.full(len(start), bound) for bound in bounds)
    problem = cyipopt.Problem(len(start), 1, callbacks, low, high, [0.0], [np.inf])
    options = {
        "hessian_approximation": "limited-memory",
        "max_iter": iterations,
        # The objective is a mean over the variables, and this gives each a gradient near one.
        "obj_scaling_factor": float(len(start)),
        "tol": 1e-3,
        # Quasi-Newton steps crawl where the problem is not convex, so a stalled value ends it too.
        "acceptable_tol": 1.0,
        "acceptable_obj_change_tol": 1e-5,
        "acceptable_compl_inf_tol": 1e-4,
        "acceptable_iter": 5,
        # A larger barrier would pull every start to the middle of the box.
        "mu_strategy": "monotone",
        "mu_init": 1e-3,
        "bound_relax_factor": 0.0,  # light below zero has no meaning
        "print_level": 0,
        "sb": "yes",
    }
    for option in options.items():
        problem.add_option(*option)
    point, report = problem.solve(start.numpy())
    if callbacks.error:
        raise callbacks.error
    message = report["status_msg"].decode().split(" (")[0].rstrip(".")
    return Solution(torch.from_numpy(point), report["status"] in _CONVERGED, message)


class _Callbacks:
    """cyipopt may lose an exception that a callback raises, so it is kept and ends the solve."""

    def __init__(
        self,
        cost: Callable[[Tensor], Tensor],
        constraint: Callable[[Tensor], Tensor],
        deadline: float,
    ) -> None:
        self.functions, self.deadline = (cost, constraint), deadline
        self.error: BaseException | None = None
        self._known: dict[int, tuple[Array, float, Array]] = {}

    def _at(self, which: int, x: Array) -> tuple[Array, float, Array]:
        """(x, value, gradient). Ipopt asks for the last two separately, at the same point."""
        if self.error is None:
            try:
                if which not in self._known or not np.array_equal(self._known[which][0], x):
                    with torch.enable_grad():
                        value = self.functions[which](point := torch.tensor(x, requires_grad=True))
                        (gradient,) = torch.autograd.grad(value, point)
                    self._known[which] = x.copy(), value.item(), gradient.numpy()
                return self._known[which]
            except BaseException as error:
                self.error = error
        return x, 0.0, np.zeros_like(x)

    def objective(self, x: Array) -> float:
        return self._at(0, x)[1]

    def gradient(self, x: Array) -> Array:
        return np.nan_to_num(self._at(0, x)[2], posinf=0, neginf=0)

    def constraints(self, x: Array) -> Array:
        return np.array([self._at(1, x)[1]])

    def jacobian(self, x: Array) -> Array:
        return self._at(1, x)[2]

    def intermediate(self, *_: Any) -> bool:
        return self.error is None and time.monotonic() < self.deadline
