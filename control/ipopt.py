"""Ipopt, through cyipopt: the one wrapper that stimulus design, minimal time and MPC share."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from odesim.control.design.space import require_ipopt
from odesim.recording import Array

#: At a point, gives values and their first derivatives.
Differentiable = Callable[[Array], tuple[Any, Array]]
#: The rows and the columns of a sparse matrix's entries. Entries at one place are summed.
Places = tuple[np.ndarray, np.ndarray]
Range = tuple[ArrayLike, ArrayLike]

_CONVERGED = (0, 1)  # to the tolerance, or to the acceptable one
# Bounds are not relaxed, since light below zero has no meaning.
_OPTIONS = {"bound_relax_factor": 0.0, "print_level": 0, "sb": "yes"}


@dataclass(frozen=True, eq=False)
class Program:
    """Least `cost(x)` for x within `bounds`, with `constraints(x)` within `limits`.

    Attributes:
        limits: (low, high), each with one number for each constraint.
        places: Of the entries of the constraints' Jacobian. Without them it is dense.
        hessian: Gives, at `hessian_places` in the lower triangle, the second derivatives of
            weight·cost + multipliers·constraints from (x, multipliers, weight). Without it, Ipopt
            takes quasi-Newton steps.
    """

    cost: Differentiable
    bounds: Range
    constraints: Differentiable = lambda x: (np.zeros(0), np.zeros(0))
    limits: Range = ((), ())
    places: Places | None = None
    hessian: Callable[[Array, Array, float], Array] | None = None
    hessian_places: Places | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """`point` is an optimum only if `converged`. `message` is Ipopt's own."""

    point: Tensor
    converged: bool
    message: str
    multipliers: Array
    iterations: int


def differentiable(function: Callable[[Tensor], Tensor]) -> Differentiable:
    """A Torch function with a scalar or a few results, and its dense derivatives."""

    def both(x: Array) -> tuple[Array, Array]:
        with torch.inference_mode(False), torch.enable_grad():
            values = function(point := torch.tensor(x, requires_grad=True))
            rows = [torch.autograd.grad(v, point, retain_graph=True)[0] for v in values.reshape(-1)]
        return values.detach().numpy(), torch.cat(rows).numpy()

    return both


def minimise(
    program: Program,
    start: ArrayLike,
    options: Mapping[str, Any] | None = None,
    deadline: float = math.inf,
) -> Solution:
    """`options` are Ipopt's. Past the `deadline`, on the monotonic clock, it stops unconverged."""
    require_ipopt()
    import cyipopt

    point = np.array(start, dtype=np.float64)
    low, high = (np.full(len(point), bound, dtype=np.float64) for bound in program.bounds)
    least, most = (np.array(limit, dtype=np.float64) for limit in program.limits)
    kind = _WithHessian if program.hessian else _Callbacks
    callbacks = kind(program, (len(least), len(point)), deadline)
    problem = cyipopt.Problem(len(point), len(least), callbacks, low, high, least, most)
    curvature = {} if program.hessian else {"hessian_approximation": "limited-memory"}
    for option in {**_OPTIONS, **curvature, **(options or {})}.items():
        problem.add_option(*option)
    point, report = problem.solve(point)
    if callbacks.error:
        raise callbacks.error
    message = report["status_msg"].decode().split(" (")[0].rstrip(".")
    converged = report["status"] in _CONVERGED
    return Solution(torch.from_numpy(point), converged, message, report["mult_g"], callbacks.count)


def maximise(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    bounds: tuple[float, float],
    at_least: Callable[[Tensor], Tensor],
    iterations: int,
    deadline: float = math.inf,
    stall: float = 1e-5,
) -> Solution:
    """Over a vector within bounds, where the scalar `at_least(x)` must not be negative. It is
    enough once five steps in a row each change the value by less than the share `stall`."""
    cost = differentiable(lambda x: -objective(x))
    options = {
        "max_iter": iterations,
        # The objective is a mean over the variables, and this gives each a gradient near one.
        "obj_scaling_factor": float(len(start)),
        "tol": 1e-3,
        # Quasi-Newton steps crawl where the problem is not convex, so a stalled value ends it too.
        "acceptable_tol": 1e5 * stall,
        "acceptable_obj_change_tol": stall,
        "acceptable_compl_inf_tol": 10 * stall,
        "acceptable_iter": 5,
        # A larger barrier would pull every start to the middle of the box.
        "mu_strategy": "monotone",
        "mu_init": 1e-3,
    }
    program = Program(cost, bounds, differentiable(at_least), ([0.0], [np.inf]))
    return minimise(program, start.numpy(), options, deadline)


class _Callbacks:
    """cyipopt may lose an exception that a callback raises, so it is kept and ends the solve."""

    def __init__(self, program: Program, shape: tuple[int, int], deadline: float) -> None:
        self.program, self.deadline, self.shape = program, deadline, shape
        self.places = program.places or tuple(np.indices(shape).reshape(2, -1))
        self.error: BaseException | None = None
        self.count = 0
        self._known: dict[str, tuple[Array, Any]] = {}

    def _guarded(self, work: Callable[[], Any], otherwise: Any) -> Any:
        if self.error is None:
            try:
                return work()
            except BaseException as error:
                self.error = error
        return otherwise

    def _at(self, which: str, x: Array, sizes: tuple[int, int]) -> tuple[Array, Array]:
        """Values and derivatives. Ipopt asks for them separately, at the same point."""
        if which not in self._known or not np.array_equal(self._known[which][0], x):
            function, zeros = getattr(self.program, which), tuple(map(np.zeros, sizes))
            self._known[which] = x.copy(), self._guarded(lambda: function(x), zeros)
        values, slopes = self._known[which][1]
        # A value that is not finite makes Ipopt step back, but such a derivative can crash it.
        return np.ravel(values), np.nan_to_num(np.ravel(slopes), posinf=0, neginf=0)

    def objective(self, x: Array) -> float:
        return float(self._at("cost", x, (1, len(x)))[0][0])

    def gradient(self, x: Array) -> Array:
        return self._at("cost", x, (1, len(x)))[1]

    def constraints(self, x: Array) -> Array:
        return self._at("constraints", x, (self.shape[0], len(self.places[0])))[0]

    def jacobian(self, x: Array) -> Array:
        return self._at("constraints", x, (self.shape[0], len(self.places[0])))[1]

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return self.places

    def intermediate(self, mode: int, count: int, *_: Any) -> bool:
        self.count = count
        return self.error is None and time.monotonic() < self.deadline


class _WithHessian(_Callbacks):
    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        function, zeros = self.program.hessian, np.zeros(len(self.hessianstructure()[0]))
        assert function
        entries = self._guarded(lambda: function(x, multipliers, weight), zeros)
        return np.nan_to_num(entries, posinf=0, neginf=0)

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return self.program.hessian_places or np.tril_indices(self.shape[1])
