"""Arithmetic on formulas: building them tidily, and their values as plain numbers."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

from odesim.models.expression import Expression, number

ZERO, ONE = number(0.0), number(1.0)
# A sum that leaves less than this share of its terms is zero but for rounding.
_CANCELLED = 1e-11


def apply(op: str, *args: Expression) -> Expression:
    """The operation on those formulas, less what is plainly needless, such as a factor of 1."""
    tree, a, b = Expression(op, args), args[0], args[-1]
    if all(arg.op == "number" for arg in args):
        with suppress(ArithmeticError, ValueError):
            return number(value_of(tree, {}))
    if op in ("+", "-") and ZERO in args:
        return a if b == ZERO else b if op == "+" else apply("negate", b)
    if op == "*" and (ZERO in args or ONE in args):
        return ZERO if ZERO in args else a if b == ONE else b
    if op in ("/", "**") and (b == ONE or (op, a) == ("/", ZERO)):
        return a
    if op == "**" and b == ZERO:
        return ONE
    return a.args[0] if op == a.op == "negate" else tree


def subtrees(tree: Expression) -> Iterator[Expression]:
    """The formula and all its parts."""
    yield tree
    if tree.op not in ("number", "name"):
        for arg in tree.args:
            yield from subtrees(arg)


def rewritten(tree: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """With the rule applied to every part, the innermost first."""
    if tree.op not in ("number", "name"):
        tree = Expression(tree.op, tuple(rewritten(arg, rule) for arg in tree.args))
    return rule(tree)


def factors(tree: Expression, exponent: int = 1) -> list[tuple[Expression, int]]:
    """The terms of a product, each with its exponent: 1 or -1."""
    if tree.op == "negate":
        return [(number(-1.0), 1), *factors(tree.args[0], exponent)]
    if tree.op in ("*", "/"):
        right = exponent if tree.op == "*" else -exponent
        return factors(tree.args[0], exponent) + factors(tree.args[1], right)
    return [(tree, exponent)]


def product(terms: list[tuple[Expression, int]]) -> Expression:
    """The inverse of `factors`, with all numbers gathered in front."""
    terms = sorted(terms, key=lambda term: term[0].op != "number")
    return reduce(lambda a, b: apply("*" if b[1] > 0 else "/", a, b[0]), terms, ONE)


def tail_series(op: str, order: int) -> list[float]:
    """The Taylor coefficients of a tail, enough for |z| < 0.1.

    The "exp_tail" of order k is (e^z less its first k terms) / z^k. The "log_tail" is the like for
    log(1 + z), with the sign that makes it positive.
    """
    if op == "exp_tail":
        return [1 / math.factorial(j + order) for j in range(11)]
    return [(-1) ** j / (j + order) for j in range(16)]


def _tail(op: str, z: float, order: float) -> float:
    if abs(z) < 0.1:
        return sum(c * z**j for j, c in enumerate(tail_series(op, int(order))))
    if order == 1:
        return (math.expm1(min(z, 300)) if op == "exp_tail" else math.log1p(z)) / z
    rest = (_tail(op, z, order - 1) - tail_series(op, int(order) - 1)[0]) / z
    return rest if op == "exp_tail" else -rest


def _sum(a: float, b: float) -> float:
    return 0.0 if abs(a + b) < _CANCELLED * abs(a) else a + b


def _log(a: float) -> float:
    if a == 0:
        raise ZeroDivisionError
    return math.log(a) if _sum(a, -1) else 0.0


def _power(a: float, b: float) -> float:
    if a == 0 and b < 0:
        raise ZeroDivisionError
    return math.pow(a, b)


_ON_NUMBERS: dict[str, Callable[..., float]] = {
    "+": _sum,
    "-": lambda a, b: _sum(a, -b),
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "**": _power,
    "negate": lambda a: -a,
    "exp": lambda a: math.exp(min(a, 300)),
    "log": _log,
    "sqrt": math.sqrt,
    "tanh": math.tanh,
    "exp_tail": lambda z, order: _tail("exp_tail", z, order),
    "log_tail": lambda z, order: _tail("log_tail", z, order),
}


def value_of(tree: Expression, values: Mapping[str, float]) -> float:
    """The formula's value. Terms that cancel but for rounding give exactly 0.

    Raises:
        ZeroDivisionError: If it divides by zero there, or takes the logarithm of zero.
        ValueError, OverflowError: If it has no value there for another reason.
    """
    args: tuple[Any, ...] = tree.args
    if tree.op in ("number", "name"):
        return args[0] if tree.op == "number" else values[args[0]]
    return _ON_NUMBERS[tree.op](*(value_of(arg, values) for arg in args))
