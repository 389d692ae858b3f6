"""The compiled solver for `torch.func`, forward mode and derivatives of any order.

The derivative of a trajectory along a direction is the trajectory of the tangent system. So the
two functions here give all of each other's derivatives. They take theta (rows, parameters) and u
(rows, samples, inputs), and cost more for each call than the plain path does.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from odesim.errors import SolverError
from odesim.solvers.compiled.run import Run
from odesim.solvers.compiled.stepper import ADAPTIVE


def _tangent(run: Run) -> Run:
    system, locates = run.plan.system, run.plan.method in ADAPTIVE
    if locates and system.switches.jumps:
        raise SolverError(
            "The model jumps at a condition on its states, so it has first derivatives in reverse "
            "mode only. Use backward() or torch.func.grad, or smooth the switch with a sigmoid."
        )
    tangent = system.tangent.with_kinks_located if locates else system.tangent
    return replace(run, plan=replace(run.plan, system=tangent))


def _joined(tensors: tuple[Tensor, ...], changes: tuple[Tensor | None, ...]) -> list[Tensor]:
    return [
        torch.cat([own, torch.zeros_like(own) if change is None else change], dim=-1)
        for own, change in zip(tensors, changes, strict=True)
    ]


def _fresh(run: Run, theta: Tensor) -> Run:
    return Run(run.plan, len(theta), run.samples, run.dt, run.tolerance)


class _OverRows(torch.autograd.Function):
    """A function of tensors that have the same rows, and lastly of a `Run`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        *tensors, ctx.run = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @classmethod
    def vmap(cls, info: Any, in_dims: Any, *inputs: Any) -> Any:
        size = info.batch_size
        folded = (
            (tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0))
            for tensor, dim in zip(inputs[:-1], in_dims, strict=False)
        )
        result = cls.apply(*(tensor.flatten(0, 1) for tensor in folded), inputs[-1])
        if isinstance(result, Tensor):
            return result.unflatten(0, (size, -1)), 0
        return tuple(part.unflatten(0, (size, -1)) for part in result), (0, 0)


class Values(_OverRows):
    """The outputs, as (rows, samples, outputs)."""

    @staticmethod
    def forward(theta: Tensor, u: Tensor, run: Run) -> Tensor:
        shape = len(theta), run.samples, run.plan.system.sizes[3]
        return _fresh(run, theta).forward(theta.contiguous(), u.contiguous(), shape, taped=False)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return *Gradients.apply(*ctx.saved_tensors, weights, ctx.run), None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensor:
        _refuse_nested_forward_mode()
        return Values.apply(*_joined(ctx.saved_tensors, changes[:2]), _tangent(ctx.run))


class Gradients(_OverRows):
    """The gradients of Σ weights·outputs, for theta and for u."""

    @staticmethod
    def forward(theta: Tensor, u: Tensor, weights: Tensor, run: Run) -> tuple[Any, ...]:
        run, theta, u = _fresh(run, theta), theta.contiguous(), u.contiguous()
        run.forward(theta, u, weights.shape, taped=True)
        return tuple(run.backward(theta, u, weights, (True, True)))

    @staticmethod
    def backward(ctx: Any, *direction: Tensor) -> tuple[Tensor | None, ...]:
        by_weights = Values.apply(*_joined(ctx.saved_tensors[:2], direction), _tangent(ctx.run))
        return *_hessian_times(ctx, direction), by_weights, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> tuple[Tensor, ...]:
        _refuse_nested_forward_mode()
        curved = _hessian_times(ctx, changes[:2])
        if changes[2] is None:
            return curved
        linear = Gradients.apply(*ctx.saved_tensors[:2], changes[2], ctx.run)
        return curved[0] + linear[0], curved[1] + linear[1]


def _hessian_times(ctx: Any, direction: tuple[Tensor | None, ...]) -> tuple[Tensor, Tensor]:
    theta, u, weights = ctx.saved_tensors
    by_theta, by_u = Gradients.apply(*_joined((theta, u), direction), weights, _tangent(ctx.run))
    return by_theta[:, : theta.shape[-1]], by_u[..., : u.shape[-1]]


def _refuse_nested_forward_mode() -> None:
    """Torch turns forward mode off inside a `jvp` method, so an outer one would see zeros."""
    stack = torch._C._functorch.get_interpreter_stack() or ()
    if any(level.key() == torch._C._functorch.TransformType.Jvp for level in stack[:-1]):
        raise SolverError(
            "Forward mode cannot be nested on the compiled solver. Use torch.func.hessian, or "
            "jacrev for one of the two."
        )
