"""A model's equations, traced once from its module and shared by the fast solvers."""

import hashlib
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from odesim.errors import InputError
from odesim.models.base import Model
from odesim.models.layout import Layout
from odesim.solvers.graph import ZERO, Function, constant, node, variables
from odesim.solvers.symbolic import Tracer, Untraceable

#: The argument groups of a system's functions.
STATES, INPUTS, PARAMETERS = range(3)
_STIFFEST_REDUCED = 1e6  # where its relative error is about 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """Three functions of (states, inputs, parameters). `initial` ignores the states."""

    initial: Function
    dynamics: Function
    output: Function
    occupancies: bool
    #: The largest rate·time of one exact step that is to be trusted. Past it, results are NaN.
    stiffest: float = 2e29

    def __repr__(self) -> str:
        return f"System({self.digest})"

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of states, inputs, parameters and outputs."""
        return (*map(len, self.dynamics.arguments), len(self.output.results))

    @cached_property
    def is_linear(self) -> bool:
        """True if the dynamics are A·x + b for a held input, as a kinetic scheme's are."""
        return self.dynamics.is_affine(STATES)

    @cached_property
    def has_linear_output(self) -> bool:
        return self.output.is_affine(STATES)

    @cached_property
    def generator(self) -> tuple[list[tuple[int, int]], Function]:
        """For a linear system, the places of the non-zero entries of [A b], and a function of
        (inputs, parameters) that gives them."""
        x, u, p = self.dynamics.arguments
        offsets = self.dynamics(node, [ZERO] * len(x), u, p)
        entries = {
            (i, j): entry
            for i, row in enumerate(self.dynamics.jacobian(STATES))
            for j, entry in enumerate([*row, offsets[i]])
            if entry is not ZERO
        }
        return list(entries), Function((u, p), tuple(entries.values()))

    @cached_property
    def digest(self) -> str:
        parts = [function.digest() for function in (self.initial, self.dynamics, self.output)]
        return hashlib.sha256(repr((parts, self.occupancies, self.stiffest)).encode()).hexdigest()

    @cached_property
    def observing_states(self) -> "System":
        """The system whose outputs are its states."""
        arguments = self.dynamics.arguments
        output = Function(arguments, arguments[STATES])
        return System(self.initial, self.dynamics, output, self.occupancies)

    @cached_property
    def reduced(self) -> "System":
        """Without one occupancy, which is what the others leave of 1. That loses its smallest
        values to rounding, so it must be one that the output does not use. Nor can rounding be kept
        from leaking out of a fast equilibrium, so very stiff cases need the whole system."""
        x, u, p = self.dynamics.arguments
        unseen = [i for i, state in enumerate(x) if state not in self.output.nodes]
        if not (self.occupancies and self.is_linear and unseen and len(x) > 1):
            return self
        # Each transition out of that state fills a row of the matrix.
        gone = min(unseen, key=lambda i: sum(j == i for _, j in self.generator[0]))
        kept = x[:gone] + x[gone + 1 :]
        whole = (*x[:gone], 1 - sum(kept, ZERO), *x[gone + 1 :])
        initial, dynamics = (
            Function((kept, u, p), tuple(f[:gone] + f[gone + 1 :]))
            for f in (self.initial(node, whole, u, p), self.dynamics(node, whole, u, p))
        )
        output = Function((kept, u, p), self.output.results)
        return System(initial, dynamics, output, occupancies=False, stiffest=_STIFFEST_REDUCED)

    def at_rest(self, u: tuple[float, ...]) -> bool:
        """True if the initial state stays under this input. It is tried at arbitrary values."""
        if u not in self._at_rest:
            values = np.random.default_rng(0).uniform(0.5, 1.5, self.sizes[2])
            given = list(map(constant, u)), list(map(constant, values))
            slopes = self.dynamics(node, self.initial(node, [ZERO] * self.sizes[0], *given), *given)
            self._at_rest[u] = all(s.value is not None and abs(s.value) < 1e-14 for s in slopes)
        return self._at_rest[u]

    @cached_property
    def _at_rest(self) -> dict[tuple[float, ...], bool]:
        return {}

    @cached_property
    def with_spare_parameter(self) -> "System":
        """The same equations with one more parameter, which they ignore."""
        x, u, p = self.dynamics.arguments
        arguments = (x, u, p + variables(1))
        initial, dynamics, output = (
            Function(arguments, f.results) for f in (self.initial, self.dynamics, self.output)
        )
        return System(initial, dynamics, output, self.occupancies, self.stiffest)

    @cached_property
    def with_given_start(self) -> "System":
        """The system whose initial state is a run of further parameters."""
        x, u, p = self.dynamics.arguments
        start = variables(len(x))
        functions = (start, self.dynamics.results, self.output.results)
        initial, dynamics, output = (Function((x, u, p + start), f) for f in functions)
        return System(initial, dynamics, output, self.occupancies)


_systems: dict[Hashable, System | None] = {}
_MOST_SYSTEMS = 256


def system_of(model: Model) -> System | None:
    """The model's equations, or None (with a notice, once) if it cannot be traced."""
    key = _fingerprint(model)
    try:
        return _systems[key]
    except KeyError:
        pass
    system = None
    try:
        system = _trace(model)
    except (InputError, NotImplementedError):
        raise
    except Exception as error:  # if the module is simply wrong, the fallback will say how
        reason = error if isinstance(error, Untraceable) else str(error).partition("\n")[0]
        warnings.warn(
            f"{model.name} cannot be compiled ({reason}), so the slower torchdiffeq solves it.",
            stacklevel=2,
        )
    if len(_systems) >= _MOST_SYSTEMS:
        del _systems[next(iter(_systems))]
    _systems[key] = system
    return system


def _trace(model: Model) -> System:
    layout, tracer = Layout(model), Tracer()
    x, u, p = (variables(len(names)) for names in (model.states, model.inputs, layout.names))
    state = tracer.tensor(x, [len(x)])
    held = tracer.tensor(u, [len(u)] if len(u) > 1 else [])

    def function(method: str, count: int, *args: Tensor) -> Function:
        # Copies, since a method may write into its arguments.
        nodes = tracer.nodes(getattr(model, method)(*(arg.clone() for arg in args)))
        if nodes.size != count:
            raise InputError(
                f"{model.name}.{method} gives {nodes.size} values where {count} are named. Make "
                "it agree with the model's `states` and `outputs`."
            )
        return Function((x, u, p), tuple(nodes.flat))

    with torch.inference_mode(False), torch.no_grad():
        tensors = layout.split(tracer.tensor(p, [len(p)]))
        with layout.substituted(tensors), tracer:
            return System(
                function("initial_state", len(x), held),
                function("dynamics", len(x), state, held),
                function("output", len(model.outputs), state, held),
                model.occupancies,
            )


_IGNORED = (frozenset(vars(nn.Module())) - {"training"}) | {"bounds"}
_PLAIN = (str, bool, int, float, type(None))
_METHODS = ("initial_state", "dynamics", "output", "forward")


def _fingerprint(model: Model) -> Hashable:
    """Everything that a trace bakes in. Parameters and buffers are not: kernels read them."""
    parts: list[Any] = []
    for module in model.modules():
        kind = type(module)
        parts.append(kind)
        parts += [(k, _frozen(v)) for k, v in vars(module).items() if k not in _IGNORED]
        for holder in (module._parameters, module._buffers):
            parts += [
                (key, t.shape if t is not None and t.is_floating_point() else _frozen(t))
                for key, t in holder.items()
            ]
        if not kind.__module__.startswith(("odesim.", "torch.")):
            parts += [_surroundings(getattr(module, name, None), module) for name in _METHODS]
    return tuple(parts)


def _frozen(value: Any, depth: int = 0) -> Hashable:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Tensor | np.ndarray):
        return repr(value.tolist())
    if isinstance(value, list | tuple | dict) and depth < 4:
        items = value.items() if isinstance(value, dict) else value
        if all(type(item) is str for item in items):  # the usual case, and on every call's path
            return tuple(items)
        return tuple(_frozen(item, depth + 1) for item in items)
    if isinstance(value, Hashable):
        return value
    return _frozen(vars(value), depth + 1) if hasattr(value, "__dict__") else repr(value)


def _surroundings(method: Any, module: nn.Module, depth: int = 0) -> Hashable:
    """A user's code with the globals, closures and class attributes that it names, which a
    notebook may change between two calls."""
    function = getattr(method, "__func__", method)
    if not isinstance(function, FunctionType) or depth > 3:
        return None
    if (function.__module__ or "").startswith(("odesim.", "torch.")):
        return None
    named = [cell.cell_contents for cell in function.__closure__ or ()]
    for name in function.__code__.co_names:
        named += [function.__globals__.get(name), getattr(type(module), name, None)]
    return function.__code__, *(
        _surroundings(v, module, depth + 1) if isinstance(v, FunctionType) else _frozen(v)
        for v in named
    )
