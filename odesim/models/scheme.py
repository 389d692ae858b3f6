"""Kinetic schemes: states, and the rates of the transitions between them."""

from typing import Any

import torch
from torch import Tensor, nn

from odesim.models.base import Model
from odesim.models.declarations import Parameter, SchemeDeclaration
from odesim.models.evaluation import evaluator
from odesim.models.expression import Expression
from odesim.models.functions import NEGLIGIBLE


class Scheme(Model):
    """The model that a model file declares."""

    occupancies = True

    def __init__(self, declared: SchemeDeclaration) -> None:
        super().__init__(declared.name)
        kinetics, parameters = declared.kinetics, declared.parameters
        self.kinetics = kinetics
        self.states = kinetics.states
        self.inputs, self.input_unit = (kinetics.input,), kinetics.unit
        self.bounds = {key: given.bounds for key, given in parameters.items() if given.bounds}
        for key, given in parameters.items():
            value = torch.tensor(given.value, dtype=torch.float64)
            # Not register_parameter, which refuses names that nn.Module uses, such as "type".
            self._parameters[key] = nn.Parameter(value, requires_grad=not given.fixed)

    def declaration(self) -> SchemeDeclaration:
        """With the present values."""
        parameters = {
            name: Parameter(tensor.item(), self.bounds.get(name), not tensor.requires_grad)
            for name, tensor in self.named_parameters()
        }
        return SchemeDeclaration(self.name, self.kinetics, parameters)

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
        def named(name: str) -> Any:
            if x is not None and name in self.states:
                return x[self.states.index(name)]
            return u if name == self.kinetics.input else self._parameters[name]

        return list(map(evaluator(named, self.kinetics.input), trees))


def _equilibrium(rates: dict[tuple[int, int], Tensor], size: int, like: Tensor) -> Tensor:
    """Stationary occupancies by Grassmann-Taksar-Heyman elimination, which never subtracts.

    Where the equilibrium is not unique, as in the dark, a negligible leak picks the first state.
    """
    for state in range(1, size):
        rates[state, 0] = rates.get((state, 0), like.new_zeros(())) + NEGLIGIBLE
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
