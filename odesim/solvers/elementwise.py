"""Torch's elementwise operations, written in the few ops of a graph."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from odesim.solvers.graph import ONE, Node, node

where, exp, expm1, log = (partial(node, op) for op in ("where", "exp", "expm1", "log"))
less, at_most, equal = (partial(node, op) for op in ("lt", "le", "eq"))


def maximum(a: Any, b: Any) -> Node:
    return where(less(a, b), b, a)


def minimum(a: Any, b: Any) -> Node:
    return where(less(b, a), b, a)


def _clamp(x: Node, min: Any = None, max: Any = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _whole_power(base: Node, count: int) -> Node:
    if count < 2:
        return base if count else ONE
    half = _whole_power(base, count // 2)
    return half * half * base if count % 2 else half * half


def _pow(base: Node, exponent: Node) -> Node:
    known = exponent.value
    if known is not None and known.is_integer() and abs(known) <= 64:
        whole = _whole_power(base, int(abs(known)))
        return whole if known >= 0 else 1 / whole
    if known == 0.5:
        return node("sqrt", base)
    zero = equal(base, 0)
    size = exp(exponent * log(where(zero, 1, node("abs", base))))
    parity = exponent - 2 * node("floor", exponent / 2)
    sign = where(equal(parity, 0), 1, where(equal(parity, 1), -1, math.nan))
    at_zero = where(less(0, exponent), base * equal(exponent, 1), math.inf)
    at_zero = where(equal(exponent, 0), 1, at_zero)
    return where(zero, at_zero, size * where(less(base, 0), sign, 1))


def _sigmoid(x: Node) -> Node:
    return 1 / (1 + exp(minimum(-x, 300)))


def _tanh(x: Node) -> Node:
    grown = expm1(minimum(2 * x, 80))
    return grown / (grown + 2)


def _log1p(x: Node) -> Node:
    # The second term puts back what rounding 1 + x loses.
    whole = 1 + x
    return log(whole) + (x - (whole - 1)) / whole


def _softplus(x: Node, beta: Any = 1, threshold: Any = 20) -> Node:
    return where(less(threshold, x * beta), x, _log1p(exp(minimum(x * beta, threshold))) / beta)


#: By the name of the ATen op. Those in PREDICATES give booleans.
PREDICATES: dict[str, Callable[..., Node]] = {
    "lt": less,
    "le": at_most,
    "gt": lambda a, b: less(b, a),
    "ge": lambda a, b: at_most(b, a),
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: where(a, where(b, 1, 0), 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: where(a, 1, where(b, 1, 0))),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda a: where(a, 0, 1)),
}
OPERATIONS: dict[str, Callable[..., Node]] = {
    **PREDICATES,
    **{
        op: partial(node, op)
        for op in ("neg", "reciprocal", "exp", "expm1", "log", "sqrt", "sin", "cos", "abs", "floor")
    },
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": _pow,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "sign": lambda x: less(0, x) - less(x, 0),
    "rsqrt": lambda x: 1 / node("sqrt", x),
    "log1p": _log1p,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "tan": lambda x: node("sin", x) / node("cos", x),
    "sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "relu": lambda x: where(at_most(x, 0), 0, x),
    "leaky_relu": lambda x, slope=0.01: where(less(0, x), x, x * slope),
    "fill": lambda x, value: value,
    "copy": lambda x, value, *_: value,
    "zero": lambda x: x * 0,
}
