"""The `compiled` solver: kernels generated from a traced model, as a Torch function."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from odesim.errors import InputError, SolverError
from odesim.solvers.compiled.run import WORTH_THREADS as WORTH_THREADS
from odesim.solvers.compiled.run import Run
from odesim.solvers.compiled.stepper import Plan
from odesim.solvers.compiled.transforms import Gradients, Values
from odesim.solvers.problem import FIXED_STEPS_MISS_EVENTS, Problem, is_transformed
from odesim.solvers.system import System


def plan_for(system: System, method: str) -> Plan:
    """What kernels are made for, with "auto" resolved."""
    if method == "auto":
        method = "exact" if system.is_linear else "switching"
    if method == "exact" and not system.is_linear:
        raise InputError('Method "exact" needs dynamics linear in the states. Use "auto".')
    if method in ("euler", "rk4") and system.switches.jumps:
        warnings.warn(FIXED_STEPS_MISS_EVENTS, stacklevel=1)
    return Plan(system, method)


def solve(problem: Problem, system: System) -> Tensor:
    """The problem's result, from kernels made for the system."""
    theta, u = problem.theta, problem.u
    if not (theta.is_cpu and u.is_cpu):
        return solve(problem.on("cpu"), system).to(u.device)
    if problem.start is not None:
        system = system.with_given_start
        theta = torch.cat([part.expand(*problem.batch, -1) for part in (theta, problem.start)], -1)
    if problem.states:
        system = system.observing_states
    plan, rows = plan_for(system, problem.method), math.prod(problem.batch)
    run = Run(plan, rows, problem.samples, problem.dt, problem.tolerance)
    if is_transformed():
        return Values.apply(*_in_rows(theta, u, run), run).reshape(problem.result_shape)
    return _Trajectory.apply(theta.contiguous(), u.contiguous(), run, problem.result_shape)


def _in_rows(theta: Tensor, u: Tensor, run: Run) -> tuple[Tensor, Tensor]:
    """With a row of each for every member of the batch."""
    theta = theta.reshape(math.prod(theta.shape[:-1]), theta.shape[-1])
    u = u.reshape(-1, run.samples, run.plan.system.sizes[1])
    return theta.expand(run.rows, -1), u.expand(run.rows, -1, -1)


class _Trajectory(torch.autograd.Function):
    """The plain path: values, and first derivatives from the tape that they left."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, u: Tensor, run: Run, shape: tuple[int, ...]) -> Tensor:
        ctx.save_for_backward(theta, u)
        ctx.run = run
        return run.forward(theta, u, shape, any(ctx.needs_input_grad))

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        run, given = ctx.run, ctx.saved_tensors
        if torch._C._functorch.is_legacy_batchedtensor(weights):
            raise SolverError(
                "The compiled solver has no vectorize=True or is_grads_batched=True. Use "
                "torch.func.jacrev, or leave that argument out."
            )
        if not (torch.is_grad_enabled() or is_transformed()):
            return *run.backward(*given, weights, ctx.needs_input_grad), None, None
        weights = weights.reshape(run.rows, run.samples, -1)
        by_row = Gradients.apply(*_in_rows(*given, run), weights, run)  # type: ignore[call-arg]
        summed = (
            (rows if rows.numel() == like.numel() else rows.sum(0)).reshape(like.shape)
            for rows, like in zip(by_row, given, strict=True)
        )
        return *summed, None, None
