"""The graph's ops on machine vectors. The C library has no portable vector exp or log."""

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

from odesim.solvers.compiled.code import INTEGER, Code, Value
from odesim.solvers.graph import Function

# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to a whole one, and leaves that in the low bits.
_ROUNDER = 1.5 * 2**52
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}


def emit(code: Code, function: Function, *groups: Sequence[Value]) -> list[Value]:
    """Write the function's operations into the kernel, and return its results."""
    return function(partial(_apply, code), *groups)


def dot(left: Sequence[Value], right: Sequence[Value]) -> Value:
    """In two chains, since each step of one chain waits for the step before."""
    terms = list(zip(left, right, strict=True))
    if len(terms) > 3:
        half = len(terms) // 2
        return _chain(terms[:half]) + _chain(terms[half:])
    return _chain(terms)


def _chain(terms: list[tuple[Value, Value]]) -> Value:
    return sum((a * b for a, b in terms[1:]), terms[0][0] * terms[0][1])


def larger(a: Value, b: Any) -> Value:
    """NaN in `a` stays."""
    return (a < b).select(b, a)


def smaller(a: Value, b: Any) -> Value:
    return (a > b).select(b, a)


def _apply(code: Code, op: str, *args: Any) -> Value:
    if op == "const":
        return code.constant(args[0])
    if op in ("add", "mul", "neg", "abs"):
        return getattr(operator, op)(*args)
    if op in _COMPARISONS:
        return args[0].compare(_COMPARISONS[op], args[1]).select(1, 0)
    if op == "where":
        return args[0].compare("==", 0).select(args[2], args[1])
    if op == "reciprocal":
        return 1 / args[0]
    if op in ("exp", "expm1"):
        half_scale, growth = _exponential(args[0])
        if op == "exp":
            return (growth * 2 + 2) * half_scale
        return (growth * half_scale + (half_scale - 0.5)) * 2
    return _log(args[0]) if op == "log" else code.intrinsic(op, args[0])


def _polynomial(x: Value, coefficients: Sequence[Any]) -> Value:
    """By Estrin's scheme, whose depth grows only with the logarithm of the degree."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [x * terms[i + 1] + terms[i] for i in range(0, len(terms) - 1, 2)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _exponential(x: Value) -> tuple[Value, Value]:
    """(2^(k−1), e^r − 1) for x = k·ln 2 + r. The clamps give 0 and infinity past the range."""
    x = smaller(larger(x, -708.5), 710.0)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    growth = r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]) + r
    half_scale = ((shifted.cast(x.code.lanes(INTEGER)) + 1022) << 52).cast(x.raw.type)
    return half_scale, growth


def _log(x: Value) -> Value:
    """x = 2^k·m with m near 1, and log m = 2·atanh((m − 1) / (m + 1))."""
    code = x.code
    bits = x.cast(code.lanes(INTEGER))
    whole = (bits - code.constant(math.sqrt(0.5)).cast(bits.raw.type)) >> 52
    m = (bits - (whole << 52)).cast(x.raw.type)
    k = (whole + code.constant(_ROUNDER).cast(bits.raw.type)).cast(x.raw.type) - _ROUNDER
    s = (m - 1) / (m + 1)
    series = s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(11)])
    plain = (x < math.inf).select(k * _LN2_HIGH + (k * _LN2_LOW + series), x)
    return (x > 0).select(plain, x.compare("==", 0).select(-math.inf, math.nan))
