"""Scalar expression graphs and their derivatives: what a traced model becomes."""

import hashlib
import math
import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

#: Computes one op on some kind of value: nodes, machine vectors or tensors. It is called as
#: ("const", number) or (op, *values). Comparisons give 0 or 1, and "where" tests for non-zero.
#: "switch" passes its value on. It marks a comparison or a floor at which the model may jump.
Algebra = Callable[..., Any]


class Node:
    """One operation. Equal operations are one object, so shared terms are computed once."""

    __slots__ = ("__weakref__", "args", "op", "value")

    def __init__(self, op: str, args: tuple["Node", ...] = (), value: float | None = None) -> None:
        self.op, self.args, self.value = op, args, value

    def __add__(self, other: "Node | float") -> "Node":
        return node("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return node("add", self, node("neg", other))

    def __rsub__(self, other: float) -> "Node":
        return node("add", other, -self)

    def __mul__(self, other: "Node | float") -> "Node":
        return node("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        # A reciprocal is shared with the derivative, and leaves the loop if it is constant there.
        return self * node("reciprocal", other)

    def __rtruediv__(self, other: float) -> "Node":
        return node("reciprocal", self) * other

    def __neg__(self) -> "Node":
        return node("neg", self)

    __radd__, __rmul__ = __add__, __mul__


_known: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()
_registering = threading.RLock()  # the dictionary's `setdefault` is not atomic
_FOLDS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "mul": operator.mul,
    "neg": operator.neg,
    "reciprocal": lambda a: 1 / a,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "abs": abs,
    "switch": operator.pos,
    **{f: getattr(math, f) for f in ("exp", "expm1", "log", "sqrt", "sin", "cos", "floor")},
}


def constant(value: float) -> Node:
    value = float(value) + 0.0  # one zero, not two
    with _registering:
        return _known.setdefault(("const", value.hex()), Node("const", value=value))


ZERO, ONE = constant(0), constant(1)


def variables(count: int) -> tuple[Node, ...]:
    return tuple(Node("variable") for _ in range(count))


def node(op: str, *operands: Any) -> Node:
    """The algebra of nodes. It simplifies as it builds."""
    if op == "const":
        return constant(operands[0])
    args = tuple(a if isinstance(a, Node) else constant(a) for a in operands)
    a, b = args[0], args[-1]
    if op == "where":
        if a.value is not None or args[1] is b:
            return args[1] if a.value else b
    elif a.value is not None and b.value is not None:
        try:
            return constant(_FOLDS[op](*(arg.value for arg in args)))
        except (ArithmeticError, ValueError):
            pass  # left for the processor, which gives infinity or NaN
    elif op == "neg" and a.op == "neg":
        return a.args[0]
    elif op in ("add", "mul"):
        if a.value is not None:
            args = a, b = b, a
        if b.value == (0 if op == "add" else 1):
            return a
        if op == "mul" and b.value in (0, -1):
            return ZERO if b.value == 0 else -a
    with _registering:
        return _known.setdefault((op, *map(id, args)), Node(op, args))


def ordered(results: Iterable[Node]) -> list[Node]:
    """Every node that the results need, each after its arguments."""
    done: dict[Node, None] = {}
    stack = [(result, False) for result in reversed(list(results))]
    while stack:
        top, ready = stack.pop()
        if ready:
            done[top] = None
        elif top not in done:
            stack.append((top, True))
            stack.extend((arg, False) for arg in reversed(top.args))
    return list(done)


_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (ONE, ONE),
    "mul": lambda y, a, b: (b, a),
    "neg": lambda y, a: (-ONE,),
    "reciprocal": lambda y, a: (-(y * y),),
    "exp": lambda y, a: (y,),
    "expm1": lambda y, a: (y + 1,),
    "log": lambda y, a: (1 / a,),
    "sqrt": lambda y, a: (0.5 / y,),
    "sin": lambda y, a: (node("cos", a),),
    "cos": lambda y, a: (-node("sin", a),),
    "abs": lambda y, a: (node("lt", 0, a) - node("lt", a, 0),),
}


def _slopes(y: Node) -> Iterable[tuple[Node, Node]]:
    """(argument, dy/dargument). Comparisons and floors are flat."""
    return zip(y.args, _SLOPES[y.op](y, *y.args), strict=True) if y.op in _SLOPES else ()


def tangents(results: Sequence[Node], seeds: dict[Node, Node]) -> tuple[Node, ...]:
    """Forward mode: how the results move when variables move by their seeds."""
    moved = dict(seeds)
    for y in ordered(results):
        if not any(arg in moved for arg in y.args):
            continue
        if y.op == "where":
            moved[y] = node("where", y.args[0], *(moved.get(a, ZERO) for a in y.args[1:]))
        else:
            moved[y] = sum((slope * moved.get(a, ZERO) for a, slope in _slopes(y)), ZERO)
    return tuple(moved.get(result, ZERO) for result in results)


def _adjoints(results: Sequence[Node], weights: Sequence[Node]) -> dict[Node, Node]:
    """Reverse mode: the gradient of Σ weight·result with respect to every node."""
    pull: dict[Node, Node] = {}
    for result, weight in zip(results, weights, strict=True):
        pull[result] = pull.get(result, ZERO) + weight
    for y in reversed(ordered(results)):
        weight = pull.get(y, ZERO)
        if y.op == "where":
            test, a, b = y.args
            shares = [(a, node("where", test, weight, 0)), (b, node("where", test, 0, weight))]
        else:
            shares = [(a, slope * weight) for a, slope in _slopes(y)]
        for a, share in shares:
            pull[a] = pull.get(a, ZERO) + share
    return pull


@dataclass(frozen=True, eq=False)
class Function:
    """Results as a function of groups of variables, such as (states, inputs, parameters)."""

    arguments: tuple[tuple[Node, ...], ...]
    results: tuple[Node, ...]

    @cached_property
    def nodes(self) -> list[Node]:
        return ordered(self.results)

    def __call__(self, algebra: Algebra, *groups: Sequence[Any]) -> list[Any]:
        values: dict[Node, Any] = {}
        for names, group in zip(self.arguments, groups, strict=True):
            values.update(zip(names, group, strict=True))
        for y in self.nodes:
            if y.op == "const":
                values[y] = algebra("const", y.value)
            elif y.op != "variable":
                values[y] = algebra(y.op, *(values[arg] for arg in y.args))
        return [values[result] for result in self.results]

    def forward(self, *groups: int) -> "Function":
        """The derivative along directions for those groups, which become further arguments."""
        directions = tuple(variables(len(self.arguments[group])) for group in groups)
        seeds = {
            variable: direction
            for group, moves in zip(groups, directions, strict=True)
            for variable, direction in zip(self.arguments[group], moves, strict=True)
        }
        return Function((*self.arguments, *directions), tangents(self.results, seeds))

    def reverse(self, *groups: int) -> "Function":
        """The gradient for those groups, end to end. A further argument weighs the results."""
        weights = variables(len(self.results))
        pull = _adjoints(self.results, weights)
        wanted = [variable for group in groups for variable in self.arguments[group]]
        return Function((*self.arguments, weights), tuple(pull.get(v, ZERO) for v in wanted))

    def jacobian(self, group: int) -> list[list[Node]]:
        """`[i][j]` is the derivative of result i by variable j of the group."""
        columns = [tangents(self.results, {variable: ONE}) for variable in self.arguments[group]]
        return [[column[i] for column in columns] for i in range(len(self.results))]

    def is_affine(self, group: int) -> bool:
        degree = dict.fromkeys(self.arguments[group], 1)
        for y in self.nodes:
            degrees = [degree.get(arg, 0) for arg in y.args]
            if any(degrees):
                keeps = y.op in ("add", "neg") or (y.op == "where" and not degrees[0])
                degree[y] = sum(degrees) if y.op == "mul" else max(degrees) if keeps else 2
        return all(degree.get(result, 0) <= 1 for result in self.results)

    def digest(self) -> str:
        """The same for the same equations, in any process."""
        listed = [variable for group in self.arguments for variable in group] + self.nodes
        place = {y: index for index, y in enumerate(dict.fromkeys(listed))}
        text = (
            [len(group) for group in self.arguments],
            [(y.op, y.value, [place[arg] for arg in y.args]) for y in place],
            [place[result] for result in self.results],
        )
        return hashlib.sha256(repr(text).encode()).hexdigest()


_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "const": np.float64,
    "add": np.add,
    "mul": np.multiply,
    "neg": np.negative,
    "switch": np.positive,
    "lt": lambda a, b: (a < b) * 1.0,
    "le": lambda a, b: (a <= b) * 1.0,
    "eq": lambda a, b: (a == b) * 1.0,
    "where": lambda test, a, b: np.where(test != 0, a, b),
    **{op: getattr(np, op) for op in "reciprocal exp expm1 log sqrt sin cos abs floor".split()},
}


def evaluate_arrays(
    function: Function, *groups: np.ndarray, rounding: Callable[[Any], Any] = np.asarray
) -> np.ndarray:
    """The results along a first axis, in NumPy. Each group of arguments lies along its own first
    axis, and the later axes broadcast. `rounding` is applied to the result of each operation."""

    def algebra(op: str, *operands: Any) -> Any:
        value = _ON_ARRAYS[op](*operands)
        return rounding(value) if op in ("add", "mul", "exp", "log", "sin", "cos") else value

    shape = np.broadcast_shapes(*(group.shape[1:] for group in groups))
    with np.errstate(all="ignore"):
        results = function(algebra, *map(list, groups))
    return np.array([np.broadcast_to(y, shape) for y in results]).reshape(len(results), *shape)
