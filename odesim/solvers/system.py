"""A model's equations, traced once from its module and shared by the fast solvers."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from weakref import WeakValueDictionary

import numpy as np

from odesim.models.base import Model
from odesim.solvers.graph import ZERO, Function, constant, node, tangents, variables
from odesim.solvers.switches import Switches, with_kinks_marked
from odesim.solvers.tracing import Trace, trace_of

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
    def switches(self) -> Switches:
        """Where the dynamics jump as the states move."""
        return Switches(self.dynamics)

    @cached_property
    def tangent(self) -> "System":
        """The system whose output is this one's derivative along a direction. Its states, inputs
        and parameters are this one's, each followed by their changes."""
        own = self.dynamics.arguments
        changes = [variables(len(group)) for group in own]
        seeds = dict(zip(sum(own, ()), sum(changes, ()), strict=True))
        arguments = tuple(group + moves for group, moves in zip(own, changes, strict=True))
        initial, dynamics = (
            Function(arguments, f.results + tangents(f.results, seeds))
            for f in (self.initial, self.dynamics)
        )
        output = Function(arguments, tangents(self.output.results, seeds))
        return System(initial, dynamics, output, occupancies=False)

    @cached_property
    def with_kinks_located(self) -> "System":
        """The same equations, in which adaptive steps treat every comparison as a jump."""
        return System(self.initial, with_kinks_marked(self.dynamics), self.output, self.occupancies)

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


# Kernels are kept by system, so traces with equal equations must lead to the same one.
_by_digest: WeakValueDictionary[str, System] = WeakValueDictionary()


def system_of(model: Model) -> System | None:
    """The model's equations, or None (with a warning) if it cannot be compiled."""
    trace = trace_of(model)
    if trace.obstacle:
        warn_of_fallback(model, f"cannot be compiled ({trace.obstacle})")
    return system_from(trace)


def warn_of_fallback(model: Model, cause: str) -> None:
    """Python shows a warning once for each text and place, so all come from this one."""
    warnings.warn(f"{model.name} {cause}, so the slower torchdiffeq solves it.", stacklevel=1)


@lru_cache(maxsize=256)
def system_from(trace: Trace, live: bool = False) -> System | None:
    """The system of a trace. Its outside tensors are further parameters if `live`, and else
    constants."""
    if trace.obstacle:
        return None
    initial, dynamics, output = trace.functions if live else trace.frozen()
    system = System(initial, dynamics, output, trace.occupancies)
    return _by_digest.setdefault(system.digest, system)
