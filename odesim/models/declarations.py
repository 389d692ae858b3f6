"""What a scheme's file declares, as plain data. A mistake in it is found without torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from odesim.models.expression import Expression
from odesim.models.singularities import without_singularities

STEADY = "steady"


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
    """A scheme's equations. `start` is a state, or STEADY for equilibrium at the first input.

    `negative` names the parameters that were declared below zero, and `unit` is the input's.
    """

    input: str
    states: tuple[str, ...]
    start: str
    transitions: tuple[Transition, ...]
    output: Expression
    negative: frozenset[str] = frozenset()
    unit: str = ""

    def __deepcopy__(self, memo: object) -> Self:
        # It never changes, and copies of a model that share it share one trace.
        return self

    @cached_property
    def formulas(self) -> tuple[Expression, ...]:
        """The rates and then the output, in the form that is computed."""
        trees = (*(transition.rate for transition in self.transitions), self.output)
        moving = (self.input, *self.states)
        return tuple(without_singularities(tree, moving, self.negative) for tree in trees)

    @cached_property
    def edges(self) -> tuple[tuple[int, int], ...]:
        index = self.states.index
        return tuple((index(step.source), index(step.target)) for step in self.transitions)


@dataclass(frozen=True, eq=False)
class SchemeDeclaration:
    name: str
    kinetics: Kinetics
    parameters: dict[str, Parameter]

    @property
    def parameter_names(self) -> list[str]:
        return list(self.parameters)


@dataclass(frozen=True, eq=False)
class CodeDeclaration:
    """All that a model in Python declares."""

    name: str
    parameters: dict[str, Parameter]

    @property
    def parameter_names(self) -> list[str]:
        return list(self.parameters)
