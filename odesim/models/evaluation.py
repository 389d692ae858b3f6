"""Computes the formulas of model files on tensors."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from odesim.models.expression import Expression
from odesim.models.functions import away_from_zero, bounded_exp, by_size, linoid, nonzero, power

Evaluate = Callable[[Expression], Tensor]

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": power,
    "negate": operator.neg,
    "exp": bounded_exp,
    "log": torch.log,
    "sqrt": lambda x: power(x, 0.5),
    "tanh": torch.tanh,
    "linoid": linoid,
    "nonzero": nonzero,
    "away_from_zero": away_from_zero,
    "by_size": by_size,
}


def evaluator(named: Callable[[str], Any], driver: str) -> Evaluate:
    """`named` gives each name's value. Numbers take the type of the name `driver`. Terms that
    several formulas share are computed once. Formulas come from `without_singularities`."""
    known: dict[Expression, Tensor] = {}

    def value(tree: Expression) -> Tensor:
        if tree not in known:
            known[tree] = compute(*tree)
        return known[tree]

    def compute(op: str, args: tuple[Any, ...]) -> Tensor:
        if op == "number":
            return named(driver).new_tensor(args[0])
        if op == "name":
            return named(args[0])
        if op == "**" and args[1].op == "number" and args[1].args[0] >= 1:
            return value(args[0]) ** args[1].args[0]
        return _OPERATIONS[op](*map(value, args))

    return value
