"""The `compiled` solver: kernels generated from a traced model, as a Torch function."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from odesim.errors import InputError, SolverError
from odesim.solvers.compiled.kernels import kernel
from odesim.solvers.compiled.machine import aligned, lane_count, run_all
from odesim.solvers.compiled.stepper import Plan
from odesim.solvers.problem import Problem
from odesim.solvers.system import System

# Fewer block-samples than this take less time than waking a thread.
WORTH_THREADS = 10_000
_FEW_CHANGES = 32  # of the input, which are not worth compiling a kernel for


def plan_for(system: System, method: str) -> Plan:
    if method == "auto":
        method = "exact" if system.is_linear else "switching"
    if method == "exact" and not system.is_linear:
        raise InputError('Method "exact" needs dynamics linear in the states. Use "auto".')
    return Plan(system, method)


def solve(problem: Problem, system: System) -> Tensor:
    theta, u = problem.theta, problem.u
    if not (theta.is_cpu and u.is_cpu):
        return solve(problem.on("cpu"), system).to(u.device)
    if problem.start is not None:
        system = system.with_given_start
        theta = torch.cat([part.expand(*problem.batch, -1) for part in (theta, problem.start)], -1)
    if problem.states:
        system = system.observing_states
    return _Trajectory.apply(theta.contiguous(), u.contiguous(), problem, system)


def _empty(shape: tuple[int, ...]) -> Tensor:
    """NumPy asks for huge pages, which a large array fills in a fraction of the time."""
    return torch.from_numpy(np.empty(shape))


def _keeps_changing(u: Tensor, problem: Problem) -> bool:
    lines = u.numpy(force=True).reshape(problem.samples, -1)
    return int(np.count_nonzero(lines[1:] != lines[:-1])) > max(problem.samples // 4, _FEW_CHANGES)


class _Trajectory(torch.autograd.Function):
    """`theta` and `u` each hold one row, or one for every member of the batch."""

    @staticmethod
    def forward(ctx: Any, theta: Tensor, u: Tensor, problem: Problem, system: System) -> Tensor:
        plan, rows = plan_for(system, problem.method), math.prod(problem.batch)
        ramp = (
            "ramp " if rows == 1 and plan.method == "exact" and _keeps_changing(u, problem) else ""
        )
        width, (_, inputs, parameters, _) = 1 if rows == 1 else lane_count(), system.sizes
        forward = kernel(plan, f"{ramp}trajectory", lane_count() if ramp else width)
        y = _empty(problem.result_shape)
        shared = (
            theta.data_ptr(),
            parameters if theta.numel() > parameters else 0,
            problem.tolerance,
            u.data_ptr(),
            problem.samples * inputs if u.numel() > problem.samples * inputs else 0,
            problem.samples,
            problem.dt,
        )
        lines = problem.samples + forward.width if ramp else -(-problem.samples // plan.spacing)
        row_bytes = 8 * lines * plan.carried
        tape = aligned(row_bytes * -(-rows // width) * width) if any(ctx.needs_input_grad) else None
        target = y.data_ptr()

        def run(first: int) -> None:
            part = tape[1] + first * row_bytes if tape else None
            forward(first, min(first + width, rows), *shared, part, target)

        run_all(run, range(0, rows, width), rows * problem.samples > WORTH_THREADS * width)
        ctx.save_for_backward(theta, u)
        ctx.run = (plan, forward.width, ramp, width, shared, tape, row_bytes, rows, problem.samples)
        return y

    @staticmethod
    def backward(ctx: Any, y_gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise SolverError('Second derivatives need solver="torchdiffeq".')
        plan, lanes, ramp, width, shared, tape, row_bytes, rows, samples = ctx.run
        _, inputs, parameters, _ = plan.system.sizes
        adjoint = kernel(plan, f"{ramp}adjoint", lanes)
        theta, u = ctx.saved_tensors
        # Hooks on saved tensors may have moved them since the forward pass.
        shared = (theta.data_ptr(), *shared[1:3], u.data_ptr(), *shared[4:])
        y_gradient = y_gradient.contiguous()
        gradients = [
            _empty(like.shape if like.numel() == rows * size else (rows, size)) if wanted else None
            for like, size, wanted in zip(
                (theta, u), (parameters, samples * inputs), ctx.needs_input_grad, strict=False
            )
        ]
        addresses = [g if g is None else g.data_ptr() for g in (y_gradient, *gradients)]

        def run(first: int) -> None:
            adjoint(
                first, min(first + width, rows), *shared, tape[1] + first * row_bytes, *addresses
            )

        run_all(run, range(0, rows, width), rows * samples > WORTH_THREADS * width)
        summed = (
            g if g is None or g.shape == like.shape else g.sum(0).reshape(like.shape)
            for g, like in zip(gradients, (theta, u), strict=True)
        )
        return *summed, None, None
