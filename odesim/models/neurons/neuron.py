"""A single compartment with its channels, and perhaps an opsin or a voltage clamp."""

from collections.abc import Mapping

import torch
import yaml
from torch import Tensor, nn

from odesim.errors import InputError, check_number
from odesim.models.base import Model
from odesim.models.copies import independent_copy
from odesim.models.declarations import Parameter
from odesim.models.document import compose
from odesim.models.evaluation import Evaluate, evaluator
from odesim.models.fields import written
from odesim.models.neurons.files import neuron_document, parse_neuron
from odesim.models.neurons.membrane import OPSIN_DEFAULTS, VOLTAGE, Membrane, NeuronDeclaration
from odesim.models.scheme import Scheme
from odesim.models.singularities import without_singularities
from odesim.models.units import MOST_VOLTS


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
        if clamp and abs(own["V0"].value) > MOST_VOLTS:
            self.input_unit = "mV"
        self.opsin_defaults = {k: own.pop(k, default) for k, default in OPSIN_DEFAULTS.items()}
        bounds = {}
        if opsin is not None:
            if clamp:
                raise InputError(f"{name} has both an opsin and a clamp, for one input. Drop one.")
            self._open_state = _most_conducting(opsin)
            self.states += tuple(f"opsin.{state}" for state in opsin.states)
            self.inputs, self.input_unit = opsin.inputs, opsin.input_unit
            own |= self.opsin_defaults
            bounds = {f"opsin.{key}": limits for key, limits in opsin.bounds.items()}
        self.bounds = {key: given.bounds for key, given in own.items() if given.bounds} | bounds
        for key, given in own.items():
            value = torch.tensor(given.value, dtype=torch.float64)
            # Not register_parameter, which refuses names that nn.Module uses, such as "type".
            self._parameters[key] = nn.Parameter(value, requires_grad=not given.fixed)

    @classmethod
    def of(cls, declared: NeuronDeclaration) -> "Neuron":
        opsin = None if declared.opsin is None else Scheme(declared.opsin)
        name, membrane, parameters = declared.name, declared.membrane, declared.parameters
        return cls(name, membrane, parameters, declared.threshold, opsin, declared.clamp)

    def declaration(self) -> NeuronDeclaration:
        """With the present values."""
        if not isinstance(self.opsin, Scheme | None):
            raise InputError(
                f"The opsin of {self.name} is Python code, which a file cannot hold. Store "
                "values()."
            )
        opsin = None if self.opsin is None else self.opsin.declaration()
        return NeuronDeclaration(
            self.name, self.membrane, self.declared(), self.threshold, opsin, self.clamp
        )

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
        value = self._evaluator_of({VOLTAGE: voltage})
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
        return Neuron(name, self.membrane, parameters, self.threshold, independent_copy(opsin))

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
        return self._evaluator_of(dict(zip(names, x.unbind(), strict=True)))

    def _evaluator_of(self, states: dict[str, Tensor]) -> Evaluate:
        """Computes formulas. A gate that is not among the `states` is at its steady value."""
        known = self._tensors | states

        def named(name: str) -> Tensor:
            return known[name] if name in known else self.membrane.gates[name].steady(value)

        value = evaluator(named, VOLTAGE)
        return value


def add_channel(
    neuron: Neuron, name: str, *, g: float, E: float, open: str, **gates: Mapping[str, str]
) -> Neuron:
    """A copy with one more channel. `open` and the gates are formulas, as in a model file."""
    document = neuron_document(neuron.declaration())
    document["parameters"] |= {
        f"g_{name}": float(g),
        f"E_{name}": written(Parameter(E, None, True)),
    }
    document["gates"] |= {key: dict(gate) for key, gate in gates.items()}
    document["channels"][name] = open
    text = yaml.safe_dump(document, sort_keys=False)
    return Neuron.of(parse_neuron(compose(text, f"channel {name}")))


def _most_conducting(opsin: Model) -> int:
    if isinstance(opsin, Neuron) or (len(opsin.inputs), len(opsin.outputs)) != (1, 1):
        raise InputError(f"{opsin.name} is no opsin. Give a kinetic scheme, such as chr2_3.")
    pure = torch.eye(len(opsin.states), dtype=torch.float64)
    with torch.no_grad():
        sizes = torch.stack([opsin.output(state, pure[0, 0]) for state in pure]).abs()
    if not sizes.isfinite().all() or not sizes.any():
        raise InputError(f"No state of {opsin.name} conducts. Check its output.")
    return int(sizes.argmax())
