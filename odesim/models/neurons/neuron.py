"""A single compartment with its channels, and perhaps an opsin or a voltage clamp."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from odesim.errors import InputError, check_number
from odesim.models.base import Model
from odesim.models.neurons.membrane import VOLTAGE, Evaluate, Membrane
from odesim.models.scheme import Parameter
from odesim.models.singularities import without_singularities

# ChR2 at 130 channels per µm² (mS/cm²), and its reversal potential (mV), as Renault et al. have it.
_OPSIN = {"g_opsin": 0.65, "E_opsin": 0.0}


class Neuron(Model):
    """C·dV/dt = Σ g·open·(E − V) + I. It starts at V0, with its gates at steady state.

    The input is the current I, and the output is V. With an opsin, the input is the light. Under
    a clamp, the input is the command voltage, and the output is I = clamp·(command − V).

    Attributes:
        threshold: The voltage whose upward crossing counts as a spike.
        opsin_defaults: The g_opsin and E_opsin that suit this neuron's units.
    """

    def __init__(
        self,
        name: str,
        membrane: Membrane,
        parameters: Mapping[str, Parameter],
        threshold: float = 0.0,
        opsin: Model | None = None,
        clamp: float | None = None,
    ) -> None:
        super().__init__(name)
        self.membrane, self.threshold, self.opsin, self.clamp = membrane, threshold, opsin, clamp
        self.states = (VOLTAGE, *membrane.slow_gates)
        self.inputs, self.outputs = (("command",), ("I",)) if clamp else (("I",), (VOLTAGE,))
        own = dict(parameters)
        self.opsin_defaults = {k: own.pop(k, Parameter(v, fixed=True)) for k, v in _OPSIN.items()}
        bounds = {}
        if opsin is not None:
            if clamp:
                raise InputError(f"{name} has both an opsin and a clamp, for one input. Drop one.")
            self._open_state = _most_conducting(opsin)
            self.states += tuple(f"opsin.{state}" for state in opsin.states)
            self.inputs = opsin.inputs
            own |= self.opsin_defaults
            bounds = {f"opsin.{key}": limits for key, limits in opsin.bounds.items()}
        self.bounds = {key: given.bounds for key, given in own.items() if given.bounds} | bounds
        for key, given in own.items():
            value = torch.tensor(given.value, dtype=torch.float64)
            # Not register_parameter, which refuses names that nn.Module uses, such as "type".
            self._parameters[key] = nn.Parameter(value, requires_grad=not given.fixed)

    def initial_state(self, u: Tensor) -> Tensor:
        start = self._tensors["V0"]
        own = torch.stack([start, *self.steady_gates(start)])
        return own if self.opsin is None else torch.cat([own, self.opsin.initial_state(u)])

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        if self.opsin is None:
            return self.slopes(x, self.output(x, u) if self.clamp else u)
        own, states = x.split([len(x) - len(self.opsin.states), len(self.opsin.states)])
        # An opsin's output has the size and sign of the cell it was fitted to. The ratio has not.
        pure = torch.eye(len(states), dtype=x.dtype, device=x.device)[self._open_state]
        lit = u.new_tensor(1.0)
        fraction = self.opsin.output(states, lit) / self.opsin.output(pure, lit)
        current = self._tensors["g_opsin"] * fraction * (self._tensors["E_opsin"] - x[0])
        return torch.cat([self.slopes(own, current), self.opsin.dynamics(states, u)])

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return self.clamp * (u - x[0]) if self.clamp else x[0]

    def slopes(self, x: Tensor, current: Tensor) -> Tensor:
        """The rates of change of V and the gates, with that current flowing in."""
        value, p = self._evaluator(x), self._tensors
        for name, fraction in self.open_fractions(x).items():
            current = current + p[f"g_{name}"] * fraction * (p[f"E_{name}"] - x[0])
        if self.membrane.current:
            current = current + value(without_singularities(self.membrane.current))
        return torch.stack([current / p["C"], *self.gate_slopes(x)])

    def gate_slopes(self, x: Tensor) -> list[Tensor]:
        value, gates = self._evaluator(x), enumerate(self.membrane.slow_gates, 1)
        return [self.membrane.gates[name].slope(value, x[i]) for i, name in gates]

    def open_fractions(self, x: Tensor) -> dict[str, Tensor]:
        """How far each channel is open, at these values of V and the gates."""
        value, channels = self._evaluator(x), self.membrane.channels
        return {name: value(without_singularities(tree)) for name, tree in channels.items()}

    def steady_gates(self, voltage: Tensor) -> list[Tensor]:
        """The value at which each gate that is a state settles, at a held voltage."""
        value = self.membrane.evaluator({**self._tensors, VOLTAGE: voltage})
        return [self.membrane.gates[name].steady(value) for name in self.membrane.slow_gates]

    def with_opsin(self, opsin: Model, g: float | None = None, E: float | None = None) -> "Neuron":
        """A copy that light drives. `g` is the conductance with every opsin molecule in its most
        conducting state, and `E` the reversal potential, both in the neuron's units."""
        parameters = self.declared()
        for key, given in (("g_opsin", g), ("E_opsin", E)):
            if given is not None:
                check_number(key, given, above=0 if key == "g_opsin" else None)
                parameters[key] = Parameter(float(given), fixed=True)
        name = f"{self.name}+{opsin.name}"[:100]
        return Neuron(name, self.membrane, parameters, self.threshold, copy.deepcopy(opsin))

    def declared(self) -> dict[str, Parameter]:
        """The neuron's own parameters, with their present values, as its file declares them."""
        return self.opsin_defaults | {
            name: Parameter(tensor.item(), self.bounds.get(name), not tensor.requires_grad)
            for name, tensor in self._tensors.items()
        }

    @property
    def _tensors(self) -> dict[str, Tensor]:
        return {name: tensor for name, tensor in self._parameters.items() if tensor is not None}

    def _evaluator(self, x: Tensor) -> Evaluate:
        names = (VOLTAGE, *self.membrane.slow_gates)
        return self.membrane.evaluator(self._tensors | dict(zip(names, x.unbind(), strict=True)))


def _most_conducting(opsin: Model) -> int:
    if isinstance(opsin, Neuron) or (len(opsin.inputs), len(opsin.outputs)) != (1, 1):
        raise InputError(f"{opsin.name} is no opsin. Give a kinetic scheme, such as chr2_3.")
    pure = torch.eye(len(opsin.states), dtype=torch.float64)
    with torch.no_grad():
        sizes = torch.stack([opsin.output(state, pure[0, 0]) for state in pure]).abs()
    if not sizes.isfinite().all() or not sizes.any():
        raise InputError(f"No state of {opsin.name} conducts. Check its output.")
    return int(sizes.argmax())
