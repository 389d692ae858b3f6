"""Computes the formulas of model files on tensors."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from odesim.models.expression import Expression
from odesim.models.functions import bounded_exp, linoid, power

Evaluate = Callable[[Expression], Tensor]
#: A rate, or an input, that no recording can tell from zero.
NEGLIGIBLE = 1e-30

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
}


def evaluator(named: Callable[[str], Any], driver: str) -> Evaluate:
    """`named` gives each name's value. `driver` is the name of the light or the voltage, which may
    be zero. Terms that several formulas share are computed once."""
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
        if op == "/" and args[1] == ("name", (driver,)):
            # A Hill function written as 1 / (1 + (K / u) ** n) must survive the dark.
            u = named(driver)
            return value(args[0]) / torch.where(u == 0, u + NEGLIGIBLE, u)
        return _OPERATIONS[op](*map(value, args))

    return value
