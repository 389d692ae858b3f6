"""Kinetic schemes: states, and the rates of the transitions between them."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from odesim.models.base import Model
from odesim.models.expression import Expression
from odesim.models.functions import bounded_exp, linoid, power
from odesim.models.singularities import without_singularities

STEADY = "steady"
# A rate, or an input, that no recording can tell from zero.
_NEGLIGIBLE = 1e-30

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


@dataclass(frozen=True)
class Transition:
    source: str
    target: str
    rate: Expression  # per ms


@dataclass(frozen=True)
class Parameter:
    value: float
    bounds: tuple[float, float] | None = None
    fixed: bool = False


@dataclass(frozen=True, eq=False)
class Kinetics:
    """A scheme's equations. `start` is a state, or STEADY for equilibrium at the first input."""

    input: str
    states: tuple[str, ...]
    start: str
    transitions: tuple[Transition, ...]
    output: Expression

    def __deepcopy__(self, memo: object) -> Self:
        # It never changes, and copies of a model that share it share one trace.
        return self

    @cached_property
    def formulas(self) -> tuple[Expression, ...]:
        """The rates and then the output, in the form that is computed."""
        trees = (*(transition.rate for transition in self.transitions), self.output)
        return tuple(without_singularities(tree) for tree in trees)

    @cached_property
    def edges(self) -> tuple[tuple[int, int], ...]:
        index = self.states.index
        return tuple((index(step.source), index(step.target)) for step in self.transitions)


class Scheme(Model):
    """The model that a model file declares."""

    occupancies = True

    def __init__(self, name: str, kinetics: Kinetics, parameters: dict[str, Parameter]) -> None:
        super().__init__(name)
        self.kinetics = kinetics
        self.states = kinetics.states
        self.inputs = (kinetics.input,)
        self.bounds = {key: given.bounds for key, given in parameters.items() if given.bounds}
        for key, given in parameters.items():
            value = torch.tensor(given.value, dtype=torch.float64)
            # Not register_parameter, which refuses names that nn.Module uses, such as "type".
            self._parameters[key] = nn.Parameter(value, requires_grad=not given.fixed)

    def initial_state(self, u: Tensor) -> Tensor:
        start = self.kinetics.start
        if start in self.states:
            return u.new_tensor([float(state == start) for state in self.states])
        rates = self._evaluate(self.kinetics.formulas[:-1], u)
        return _equilibrium(dict(zip(self.kinetics.edges, rates, strict=True)), len(self.states), u)

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        sources, targets = torch.tensor(self.kinetics.edges, device=x.device).T
        flux = torch.stack(self._evaluate(self.kinetics.formulas[:-1], u, x)) * x[sources]
        every = torch.arange(len(self.states), device=x.device)[:, None]
        return ((every == targets).to(x.dtype) - (every == sources).to(x.dtype)) @ flux

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return self._evaluate(self.kinetics.formulas[-1:], u, x)[0]

    def _evaluate(
        self, trees: tuple[Expression, ...], u: Tensor, x: Tensor | None = None
    ) -> list[Tensor]:
        the_input = Expression("name", (self.kinetics.input,))
        known: dict[Expression, Any] = {the_input: u}

        def value(tree: Expression) -> Tensor:
            if tree not in known:
                known[tree] = compute(*tree)
            return known[tree]

        def compute(op: str, args: tuple[Any, ...]) -> Any:
            if op == "number":
                return u.new_tensor(args[0])
            if op == "name":
                if x is not None and args[0] in self.states:
                    return x[self.states.index(args[0])]
                return self._parameters[args[0]]
            if op == "**" and args[1].op == "number" and args[1].args[0] >= 1:
                return value(args[0]) ** args[1].args[0]
            if op == "/" and args[1] == the_input:
                # A Hill function written as 1 / (1 + (K / u) ** n) must survive the dark.
                return value(args[0]) / torch.where(u == 0, u + _NEGLIGIBLE, u)
            return _OPERATIONS[op](*map(value, args))

        return [value(tree) for tree in trees]


def _equilibrium(rates: dict[tuple[int, int], Tensor], size: int, like: Tensor) -> Tensor:
    """Stationary occupancies by Grassmann-Taksar-Heyman elimination, which never subtracts.

    Where the equilibrium is not unique, as in the dark, a negligible leak picks the first state.
    """
    for state in range(1, size):
        rates[state, 0] = rates.get((state, 0), like.new_zeros(())) + _NEGLIGIBLE
    for last in range(size - 1, 0, -1):
        exits = [j for j in range(last) if (last, j) in rates]
        leaving = sum(rates[last, j] for j in exits)
        for i in (i for i in range(last) if (i, last) in rates):
            rates[i, last] = rates[i, last] / leaving
            for j in (j for j in exits if j != i):
                rates[i, j] = rates.get((i, j), 0.0) + rates[i, last] * rates[last, j]
    weights = [like.new_ones(())]
    for j in range(1, size):
        inflow = (weights[i] * rates[i, j] for i in range(j) if (i, j) in rates)
        weights.append(sum(inflow, like.new_zeros(())))
    stacked = torch.stack(weights)
    return stacked / stacked.sum()
