"""A library of channel kinetics, and the predictor that runs them on a recorded voltage."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from odesim.errors import InputError
from odesim.models.base import Model
from odesim.models.declarations import Parameter
from odesim.models.expression import Expression, number
from odesim.models.neurons import Neuron
from odesim.models.neurons.membrane import VOLTAGE, Gate, Membrane

_LEAK = number(1.0)


def library_of(neurons: Sequence[Model]) -> Membrane:
    """Every distinct channel of these neurons, and a leak. Of their values, only those that the
    kinetics use are kept. A name that is taken gets a number added."""
    parts = []
    for neuron in neurons:
        if not isinstance(neuron, Neuron) or neuron.membrane.current is not None:
            raise InputError(
                f"{neuron.name} is not made of ohmic channels alone. Use a neuron such as hh."
            )
        parts.append((neuron.membrane, tuple((k, neuron.values()[k]) for k in _used(neuron))))
    if not parts:
        raise InputError("The library is empty. Name at least one neuron, such as hh.")
    return _merged(tuple(parts))


def _used(neuron: Neuron) -> list[str]:
    membrane = neuron.membrane
    trees = [*membrane.channels.values()]
    trees += [tree for gate in membrane.gates.values() for _, tree in gate.formulas]
    return sorted({name for tree in trees for name in tree.names()} - {VOLTAGE, *membrane.gates})


def _merged(parts: tuple[tuple[Membrane, tuple[tuple[str, float], ...]], ...]) -> Membrane:
    gates: dict[str, Gate] = {}
    channels: dict[str, Expression] = {}
    for membrane, values in parts:
        new = {k: number(v) if v >= 0 else Expression("negate", (number(-v),)) for k, v in values}
        # Instant gates come last, since they may name the others.
        for name, gate in sorted(membrane.gates.items(), key=lambda item: item[1].instant):
            formulas = tuple((key, _replaced(tree, new)) for key, tree in gate.formulas)
            new[name] = Expression("name", (_add(gates, name, Gate(formulas, gate.instant)),))
        for name, tree in membrane.channels.items():
            _add(channels, name, _replaced(tree, new))
    _add(channels, "L", _LEAK)
    return Membrane(gates, channels)


def _add(known: dict, name: str, item: object) -> str:
    for key, value in known.items():
        if value == item:
            return key
    names = [name, *(f"{name}_{count}" for count in range(2, len(known) + 3))]
    known[free := next(each for each in names if each not in known)] = item
    return free


def _replaced(tree: Expression, new: Mapping[str, Expression]) -> Expression:
    if tree.op in ("number", "name"):
        return new.get(tree.args[0], tree)
    return Expression(tree.op, tuple(_replaced(arg, new) for arg in tree.args))


class Predictor(Model):
    """The internal dynamics: from the voltage to each channel's open fraction. It contracts for
    any voltage, so it forgets its start, which is the steady state at the first sample."""

    def __init__(self, library: Membrane) -> None:
        super().__init__("predictor")
        self.neuron = Neuron("library", library, {})
        # A library of instant gates has no state, and a model needs one.
        self.states = library.slow_gates or ("unused",)
        self.outputs = tuple(library.channels)

    def initial_state(self, u: Tensor) -> Tensor:
        return torch.stack(self.neuron.steady_gates(u) or [0 * u])

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack(self.neuron.gate_slopes(self._joined(x, u)) or [-x[0]])

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.stack(list(self.neuron.open_fractions(self._joined(x, u)).values()))

    def _joined(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([u[None], x[: len(self.neuron.membrane.slow_gates)]])


def neuron_of(library: Membrane, values: Mapping[str, float], near: float) -> Neuron:
    """The neuron with the channels that have values. It starts at its lowest equilibrium, or if it
    has none, at `near`."""
    channels = {name: tree for name, tree in library.channels.items() if f"g_{name}" in values}
    used = {name for tree in channels.values() for name in tree.names()}
    used |= {n for g in used - {VOLTAGE} for _, t in library.gates[g].formulas for n in t.names()}
    membrane = Membrane({k: gate for k, gate in library.gates.items() if k in used}, channels)
    parameters = {name: Parameter(float(value)) for name, value in values.items()}
    neuron = Neuron("identified", membrane, parameters | {"V0": Parameter(near)})

    def rise(voltage: Tensor) -> Tensor:
        return neuron.slopes(torch.stack([voltage, *neuron.steady_gates(voltage)]), 0 * voltage)[0]

    reversals = [values[f"E_{name}"] for name in channels] or [near]
    grid = np.linspace(min(reversals) - 1, max(reversals) + 1, 400)
    with torch.no_grad():
        rises = torch.vmap(rise)(torch.from_numpy(grid)).numpy()
        for i in np.flatnonzero((rises[:-1] > 0) & (rises[1:] <= 0))[:1]:
            near = brentq(
                lambda v: float(rise(torch.tensor(v, dtype=torch.float64))), *grid[i : i + 2]
            )
    return neuron.with_values({"V0": near})
