"""Evaluates a model's graphs on tensors."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from odesim.solvers.graph import Function

_UNARY = ("neg", "reciprocal", "exp", "expm1", "log", "sqrt", "sin", "cos", "abs", "floor")
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "add": operator.add,
    "mul": operator.mul,
    "switch": operator.pos,
    "lt": lambda a, b: (a < b).to(a.dtype),
    "le": lambda a, b: (a <= b).to(a.dtype),
    "eq": lambda a, b: (a == b).to(a.dtype),
    "where": lambda test, a, b: torch.where(test != 0, a, b),
    **{op: getattr(torch, op) for op in _UNARY},
}


def evaluate(function: Function, *groups: Tensor) -> Tensor:
    """The results along a last axis. Each group of arguments lies along its own last axis, and
    the axes before it broadcast."""
    dtype, device = groups[0].dtype, groups[0].device

    def algebra(op: str, *operands: Any) -> Tensor:
        if op != "const":
            return _OPERATIONS[op](*operands)
        value = operands[0]
        if abs(value) > torch.finfo(dtype).max:
            value = math.copysign(math.inf, value)
        return torch.full((), value, dtype=dtype, device=device)  # a fill, and not a transfer

    results: Sequence[Tensor] = function(algebra, *(group.unbind(-1) for group in groups))
    shape = torch.broadcast_shapes(*(group.shape[:-1] for group in groups))
    return torch.stack([result.expand(shape) for result in results], dim=-1)
