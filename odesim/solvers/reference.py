"""The `torchdiffeq` solver: any module on any device, with adjoint gradients."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from odesim.errors import InputError, SolverError
from odesim.models.layout import Layout
from odesim.solvers.problem import Problem

# The adjoint retraces the state backwards, which multiplies its error by e^(rate·dt) within one
# sample. Past this product, gradients come from backpropagation instead.
_STIFF = 5.0

_Method = Callable[..., Tensor]


def solve(problem: Problem) -> Tensor:
    if problem.method not in ("auto", "euler", "rk4"):
        raise InputError(f'torchdiffeq has no method "{problem.method}". Use auto, euler or rk4.')
    model, rows = problem.model, math.prod(problem.batch)
    shape = (problem.samples, *([len(model.inputs)] if len(model.inputs) > 1 else []))
    u = problem.u.expand(*problem.batch, *shape).reshape(rows, *shape)
    theta = problem.theta.expand(*problem.batch, -1).reshape(rows, problem.theta.shape[-1])
    initial, dynamics, output = (
        _Batched(problem, m) for m in ("initial_state", "dynamics", "output")
    )
    if problem.start is None:
        x = initial(theta, u[:, 0])
    else:
        x = problem.start.expand(*problem.batch, -1).reshape(rows, -1)

    # Each stretch of constant input is its own initial value problem, so no pulse is stepped over.
    # If the input needs a gradient, each sample is such a stretch.
    steps = problem.samples - 1
    changes = (u[:, 1:steps] != u[:, : max(steps - 1, 0)]).transpose(0, 1).flatten(1).any(1)
    if u.requires_grad and torch.is_grad_enabled():
        changes = torch.ones_like(changes)
    edges = [0, *(changes.nonzero().flatten() + 1).tolist(), steps] if steps else []
    pieces = [x[None]]
    for begin, end in pairwise(edges):
        pieces.append(_stretch(problem, dynamics, theta, pieces[-1][-1], u[:, begin], end - begin))
    states = torch.cat(pieces).transpose(0, 1)
    if problem.states:
        return states.reshape(problem.result_shape)
    each = theta.repeat_interleave(problem.samples, dim=0)
    return output(each, states.flatten(0, 1), u.flatten(0, 1)).reshape(problem.result_shape)


def _stretch(
    problem: Problem, dynamics: _Method, theta: Tensor, x: Tensor, u: Tensor, steps: int
) -> Tensor:
    """The states after each of that many steps under one input."""
    import torchdiffeq  # it imports much of SciPy

    def slope(time: Tensor, state: Tensor) -> Tensor:
        return dynamics(theta, state, u)

    times = problem.dt * torch.arange(steps + 1, dtype=x.dtype, device=x.device)
    # Its error estimate is of the step, not of the output that is interpolated within it.
    accuracy = problem.tolerance / 10
    options: dict[str, Any] = {"rtol": accuracy, "atol": accuracy * 1e-2}
    needs_gradient = torch.is_grad_enabled() and any(t.requires_grad for t in (theta, x, u))
    integrate = torchdiffeq.odeint
    if problem.method != "auto":
        options["method"] = problem.method
    if _fastest_rate(dynamics, theta.detach(), x.detach(), u.detach()) * problem.dt > _STIFF:
        if not needs_gradient and problem.method == "auto":
            options.update(method="scipy_solver", options={"solver": "LSODA"})
    elif needs_gradient and problem.method != "euler":  # Euler's adjoint is only of first order
        integrate = torchdiffeq.odeint_adjoint
        options["adjoint_params"] = (theta, u)
        if problem.method == "auto":  # it starts afresh at every sample, and would start timidly
            options["adjoint_options"] = {"first_step": problem.dt, "norm": "seminorm"}
    try:
        return integrate(slope, x, times, **options)[1:]
    except AssertionError as error:
        reason = str(error).partition("\n")[0][:60]
        raise SolverError(f"{problem.model.name} diverges in torchdiffeq ({reason}).") from None


def _fastest_rate(dynamics: _Method, theta: Tensor, x: Tensor, u: Tensor) -> float:
    """The spectral radius of the Jacobian, by finite differences, per ms."""
    rows, size = x.shape
    steps = 1e-6 * (1 + x.abs())
    moved = x[:, None] + torch.cat([torch.zeros_like(x)[:, None], torch.diag_embed(steps)], dim=1)
    with torch.no_grad():
        theta, u = (t.repeat_interleave(size + 1, dim=0) for t in (theta, u))
        slopes = dynamics(theta, moved.flatten(0, 1), u).reshape(rows, size + 1, size)
    jacobian = ((slopes[:, 1:] - slopes[:, :1]) / steps[..., None]).nan_to_num(0.0, 0.0, 0.0)
    return float(torch.linalg.eigvals(jacobian).abs().max())


class _Batched:
    """One of a model's methods over rows of (theta, *arguments)."""

    def __init__(self, problem: Problem, name: str) -> None:
        self.layout, self.method = Layout(problem.model), getattr(problem.model, name)
        self.vectorises = True

    def __call__(self, *rows: Tensor) -> Tensor:
        if self.vectorises and len(rows[0]) > 1:
            try:
                return torch.vmap(self._one)(*rows)
            except RuntimeError:  # such as a branch on a value; a real fault recurs below
                self.vectorises = False
        return torch.stack([self._one(*row) for row in zip(*rows, strict=True)])

    def _one(self, theta: Tensor, *arguments: Tensor) -> Tensor:
        with self.layout.substituted(self.layout.split(theta)):
            return self.method(*arguments).to(theta)
