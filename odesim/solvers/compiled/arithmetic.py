"""The graph's ops on machine vectors. The C library has no portable vector exp or log."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from odesim.solvers.compiled.code import Code, Value
from odesim.solvers.graph import Function, Node

# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
# Adding this rounds a number to a whole one, and leaves that in the low bits.
_ROUNDER = 1.5 * 2**52
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_EXPONENTIALS: dict[str, Callable[[Value, Value], Value]] = {
    "exp": lambda half_scale, growth: (growth * 2 + 2) * half_scale,
    "expm1": lambda half_scale, growth: (growth * half_scale + (half_scale - 0.5)) * 2,
}
_SIDE_BY_SIDE = 8


def emit(code: Code, function: Function, *groups: Sequence[Value]) -> list[Value]:
    """Write the function's operations into the kernel, and return its results."""
    if code.width > 1:
        return function(partial(_apply, code), *groups)
    # A lone trajectory leaves the lanes idle, so its exponentials share them, wave after wave.
    known: dict[Node, Value] = {}
    for names, group in zip(function.arguments, groups, strict=True):
        known.update(zip(names, group, strict=True))
    for exponentials, others in _waves(function):
        for first in range(0, len(exponentials), _SIDE_BY_SIDE):
            together = exponentials[first : first + _SIDE_BY_SIDE]
            parts = _exponential(code.pack([known[y.args[0]] for y in together]))
            for y, half_scale, growth in zip(together, *map(code.unpack, parts), strict=True):
                known[y] = _EXPONENTIALS[y.op](half_scale, growth)
        for y in others:
            operands = [y.value] if y.op == "const" else [known[arg] for arg in y.args]
            known[y] = _apply(code, y.op, *operands)
    return [known[result] for result in function.results]


def _waves(function: Function) -> list[tuple[list[Node], list[Node]]]:
    """(Exponentials that need none of each other, the operations that can follow them)."""
    depth: dict[Node, int] = {}
    waves: dict[int, tuple[list[Node], list[Node]]] = {}
    for y in (y for y in function.nodes if y.op != "variable"):
        depth[y] = max((depth.get(arg, 0) for arg in y.args), default=0) + (y.op in _EXPONENTIALS)
        waves.setdefault(depth[y], ([], []))[y.op not in _EXPONENTIALS].append(y)
    return [waves[level] for level in sorted(waves)]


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


def most(counts: Value) -> Value:
    """The largest of the lanes' whole numbers, as an index."""
    return reduce(larger, counts.code.unpack(counts)).as_index()


def _apply(code: Code, op: str, *args: Any) -> Value:
    if op == "const":
        return code.constant(args[0])
    if op == "switch":
        return args[0]
    if op in ("add", "mul", "neg", "abs"):
        return getattr(operator, op)(*args)
    if op in _COMPARISONS:
        return args[0].compare(_COMPARISONS[op], args[1]).select(1, 0)
    if op == "where":
        return args[0].compare("==", 0).select(args[2], args[1])
    if op == "reciprocal":
        return 1 / args[0]
    if op in _EXPONENTIALS:
        return _EXPONENTIALS[op](*_exponential(args[0]))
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
    half_scale = ((shifted.bits() + 1022) << 52).cast(x.raw.type)
    return half_scale, growth


def _log(x: Value) -> Value:
    """x = 2^k·m with m near 1, and log m = 2·atanh((m − 1) / (m + 1))."""
    bits = x.bits()
    whole = (bits - x.like(math.sqrt(0.5)).bits()) >> 52
    m = (bits - (whole << 52)).cast(x.raw.type)
    k = (whole + x.like(_ROUNDER).bits()).cast(x.raw.type) - _ROUNDER
    s = (m - 1) / (m + 1)
    series = s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(11)])
    plain = (x < math.inf).select(k * _LN2_HIGH + (k * _LN2_LOW + series), x)
    return (x > 0).select(plain, x.compare("==", 0).select(-math.inf, math.nan))
