"""A neuron's gates and channels, as plain data. A mistake in them is found without torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

from odesim.models.declarations import Parameter, SchemeDeclaration
from odesim.models.expression import Expression
from odesim.models.singularities import without_singularities

if TYPE_CHECKING:
    from torch import Tensor

    from odesim.models.evaluation import Evaluate

VOLTAGE = "V"
#: ChR2 at 130 channels per µm² (mS/cm²) and its reversal potential (mV), from Renault et al.
OPSIN_DEFAULTS = {"g_opsin": Parameter(0.65, fixed=True), "E_opsin": Parameter(0.0, fixed=True)}


@dataclass(frozen=True)
class Gate:
    """`formulas` are alpha and beta (per ms), or steady and tau (ms), or steady alone.

    An instant gate is always at its steady value, so it is no state.
    """

    formulas: tuple[tuple[str, Expression], ...]
    instant: bool

    @cached_property
    def _computed(self) -> dict[str, Expression]:
        return {key: without_singularities(tree) for key, tree in self.formulas}

    def steady(self, value: "Evaluate") -> "Tensor":
        trees = self._computed
        if "steady" in trees:
            return value(trees["steady"])
        return value(trees["alpha"]) / (value(trees["alpha"]) + value(trees["beta"]))

    def slope(self, value: "Evaluate", x: "Tensor") -> "Tensor":
        trees = self._computed
        if "steady" in trees:
            return (value(trees["steady"]) - x) / value(trees["tau"])
        return value(trees["alpha"]) * (1 - x) - value(trees["beta"]) * x


@dataclass(frozen=True, eq=False)
class Membrane:
    """Channel X passes the inward current g_X · channels[X] · (E_X − V). `current` is any
    further one, which need not obey Ohm's law."""

    gates: Mapping[str, Gate]
    channels: Mapping[str, Expression]
    current: Expression | None = None

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes

    # Neurons with equal equations share one trace, whichever file they were read from.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Membrane) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    @cached_property
    def _text(self) -> str:
        return repr(self)

    @cached_property
    def slow_gates(self) -> tuple[str, ...]:
        """The gates that are states."""
        return tuple(name for name, gate in self.gates.items() if not gate.instant)


@dataclass(frozen=True, eq=False)
class NeuronDeclaration:
    """`parameters` holds those of OPSIN_DEFAULTS, whether or not there is an opsin."""

    name: str
    membrane: Membrane
    parameters: dict[str, Parameter]
    threshold: float = 0.0
    opsin: SchemeDeclaration | None = None
    clamp: float | None = None

    @property
    def parameter_names(self) -> list[str]:
        """As the neuron's `values()` has them."""
        if self.opsin is None:
            return [name for name in self.parameters if name not in OPSIN_DEFAULTS]
        return [*self.parameters, *(f"opsin.{name}" for name in self.opsin.parameters)]
