"""Torch's elementwise operations, written in the few ops of a graph."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from odesim.solvers.graph import ONE, ZERO, Node, node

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


def _polynomial(x: Node, coefficients: Any) -> Node:
    """By Horner's rule, from the constant term up."""
    return reduce(lambda total, c: total * x + float(c), coefficients[::-1], ZERO)


@cache
def _erfc_series() -> Any:
    """Of (1 + 2x)·exp(x²)·erfc(x) in (x − 3.75) / (x + 3.75), which is smooth on all x ≥ 0. That
    change of variable is Shepherd and Laframboise's (1981)."""
    from scipy.special import erfcx

    def scaled(t: Any) -> Any:
        x = 3.75 * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 22))


def _erfc(x: Node) -> Node:
    size = minimum(where(less(x, 0), -x, x), 30)
    series = _polynomial((size - 3.75) / (size + 3.75), _erfc_series())
    tail = exp(-size * size) * series / (1 + 2 * size)
    return where(less(x, 0), 2 - tail, tail)


def _erf(x: Node) -> Node:
    small = less(node("abs", x), 0.1)  # where 1 − erfc would cancel
    near = where(small, x, 0)
    terms = [(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(7)]
    series = near * _polynomial(near * near, terms) * (2 / math.sqrt(math.pi))
    return where(small, series, 1 - _erfc(x))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return x * _sigmoid((x + 0.044715 * x * x * x) * math.sqrt(8 / math.pi))
    return x * _erfc(x * -math.sqrt(0.5)) / 2


def _atan(x: Node) -> Node:
    x = _clamp(x, -1e100, 1e100)
    for _ in range(3):  # each halves the angle
        x = x / (1 + node("sqrt", 1 + x * x))
    return 8 * x * _polynomial(x * x, [(-1) ** n / (2 * n + 1) for n in range(12)])


def _asinh(x: Node) -> Node:
    size = where(less(x, 0), -x, x)
    value = _log1p(size + size * size / (1 + node("sqrt", 1 + size * size)))
    return where(less(x, 0), -value, value)


def _elu(x: Node, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Node:
    return where(less(0, x), x, expm1(minimum(x, 0) * input_scale) * alpha) * scale


def _switch(op: str, *operands: Any) -> Node:
    return node("switch", node(op, *operands))


def _floor(x: Node) -> Node:
    return _switch("floor", x)


def _trunc(x: Node) -> Node:
    return where(less(x, 0), -_floor(-x), _floor(x))


def _round(x: Node) -> Node:
    up = _floor(x + 0.5)
    return up - equal(up, x + 0.5) * (up - 2 * node("floor", up / 2))  # halves go to even


def _whole_quotient(a: Node, b: Node) -> Node:
    """floor(a / b). The graph multiplies by a reciprocal, and 49 · (1 / 49) is just below 1."""
    return _floor(a / b * (1 + 2**-52 * where(less(a * b, 0), -1, 1)))


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return a / b
    whole = _whole_quotient
    return (
        whole(a, b)
        if rounding_mode == "floor"
        else where(less(a * b, 0), -whole(-a, b), whole(a, b))
    )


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
        for op in ("neg", "reciprocal", "exp", "expm1", "log", "sqrt", "sin", "cos", "abs")
    },
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": _whole_quotient,
    "remainder": lambda a, b: a - b * _whole_quotient(a, b),
    "fmod": lambda a, b: a - b * _divide(a, b, "trunc"),
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "trunc": _trunc,
    "round": _round,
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
    "atan": _atan,
    "asinh": _asinh,
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) / 2,
    "exp2": lambda x: exp(x * math.log(2)),
    "erf": _erf,
    "erfc": _erfc,
    "gelu": _gelu,
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "mish": lambda x: x * _tanh(_softplus(x, 1, 40)),
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "hardsigmoid": lambda x: _clamp(x + 3, 0, 6) / 6,
    "hardswish": lambda x: x * _clamp(x + 3, 0, 6) / 6,
    "softshrink": lambda x, width=0.5: x - _clamp(x, -width, width),
    "hardshrink": lambda x, width=0.5: where(_switch("le", node("abs", x), width), 0, x),
    "threshold": lambda x, level, value: where(_switch("le", x, level), value, x),
    "_prelu_kernel": lambda x, slope: where(less(0, x), x, x * slope),
    "logit": lambda x: log(x / (1 - x)),
    "logaddexp": lambda a, b: b + _softplus(a - b, 1, 40),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "heaviside": lambda x, at: _switch("lt", 0, x) * (1 - at) + _switch("le", 0, x) * at,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "relu": lambda x: where(at_most(x, 0), 0, x),
    "leaky_relu": lambda x, slope=0.01: where(less(0, x), x, x * slope),
    "fill": lambda x, value: value,
    "copy": lambda x, value, *_: value,
    "zero": lambda x: ZERO,
}
#: The comparisons again, for where a model's own code makes them, and so may jump at them.
JUMPS: dict[str, Callable[..., Node]] = {
    "lt": partial(_switch, "lt"),
    "le": partial(_switch, "le"),
    "gt": lambda a, b: _switch("lt", b, a),
    "ge": lambda a, b: _switch("le", b, a),
    "sign": lambda x: _switch("lt", 0, x) - _switch("lt", x, 0),
}
