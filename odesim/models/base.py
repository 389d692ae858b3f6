"""The one type that every model has."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Self

import torch
from torch import Tensor, nn

from odesim.errors import InputError, check_choice
from odesim.models.copies import independent_copy
from odesim.models.layout import Layout


class Model(nn.Module):
    """An ODE, dx/dt = dynamics(x, u) with t in ms, and what can be measured of it.

    Subclasses write the three methods for one cell; the solvers add the batch. `x` has the shape
    (states,). `u` is a scalar, or (inputs,) if the model names several, and so is the output.
    A parameter that does not require a gradient is fixed in fits.
    """

    # Where the solvers keep their trace. A slot stays out of copies, pickles and `vars`.
    __slots__ = ("_traced",)

    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ("u",)
    outputs: tuple[str, ...] = ("y",)
    #: The unit in which the equations take their input, such as "mV". Data in another are
    #: converted. With none, the parameters take on the units of the data.
    input_unit: str = ""
    #: The (low, high) limits that fits keep to, by parameter name.
    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    #: True if the states are fractions of a population: never negative, and summing to 1.
    occupancies: bool = False

    def __init__(self, name: str | None = None) -> None:
        super().__init__()
        self.name: str = name or getattr(type(self), "name", type(self).__name__)

    def initial_state(self, u: Tensor) -> Tensor:
        """The state at time zero, given the first input."""
        return u.new_zeros(len(self.states))

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        """The rate of change of each state, per ms."""
        raise NotImplementedError(f"{type(self).__name__} must define dynamics(x, u).")

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        """What is recorded."""
        raise NotImplementedError(f"{type(self).__name__} must define output(x, u).")

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.dynamics(x, u)

    def values(self) -> dict[str, float]:
        """Every parameter's value. Those of a tensor are named `w[0]`, `w[1]` and so on."""
        layout = Layout(self)
        return dict(zip(layout.names, layout.vector().tolist(), strict=True))

    def check_bounds(self) -> None:
        """Refuse `bounds` that name no parameter, or that are no range."""
        layout = Layout(self)
        known = dict.fromkeys([*layout.labels, *layout.names])
        for name, limits in self.bounds.items():
            check_choice(f"parameter in the bounds of {self.name}", name, known)
            try:
                low, high = map(float, limits)
            except (TypeError, ValueError):
                low = high = math.nan
            if not low <= high:
                raise InputError(
                    f"The bounds of {name} in {self.name} are {limits!r:.60}. Write (low, high), "
                    "with low < high, and math.inf for no limit."
                )

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A copy in which the named parameters have new values."""
        merged = self.values()
        for name in values:
            check_choice(f"parameter of {self.name}", name, merged)
        merged.update(values)
        model = independent_copy(self).double()
        layout = Layout(model)
        vector = torch.tensor(list(merged.values()), dtype=torch.float64)
        with torch.no_grad():
            for tensor, piece in zip(layout.tensors, layout.split(vector), strict=True):
                tensor.copy_(piece)
        return model
