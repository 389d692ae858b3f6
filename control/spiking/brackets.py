"""Lie brackets of a neuron's vector fields, from its traced equations.

Write dx/dt = f0 + s·f1, where s runs from 0 in the dark to 1 in full light. With the costate p,
the switching function is φ = ⟨p, f1⟩. Then φ' = ⟨p, [f0, f1]⟩ and
φ'' = ⟨p, [f0, [f0, f1]]⟩ + s·⟨p, [f1, [f0, f1]]⟩. A singular arc needs all three to be zero.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from odesim.compiler import Pointwise
from odesim.models.layout import Layout
from odesim.models.neurons import Neuron
from odesim.recording import Array
from odesim.solvers.graph import ONE, ZERO, Function, Node, node, tangents
from odesim.solvers.system import System, system_of

Field = Sequence[Node]


def bracket(f: Field, g: Field, x: Sequence[Node]) -> list[Node]:
    """[f, g] = (∂g/∂x)·f − (∂f/∂x)·g."""
    along_f, along_g = (tangents(a, dict(zip(x, b, strict=True))) for a, b in ((g, f), (f, g)))
    return [a - b for a, b in zip(along_f, along_g, strict=True)]


def _fields(system: System, level: Node) -> tuple[Field, Field]:
    x, _, theta = system.dynamics.arguments
    dark, lit = (system.dynamics(node, x, [u], theta) for u in (ZERO, level))
    return dark, [a - b for a, b in zip(lit, dark, strict=True)]


@lru_cache(maxsize=64)
def _compiled(system: System) -> Pointwise:
    x, u, _ = system.dynamics.arguments
    f0, f1 = _fields(system, u[0])
    first = bracket(f0, f1, x)
    results = (*f1, *first, *bracket(f0, first, x), *bracket(f1, first, x))
    return Pointwise(Function(system.dynamics.arguments, results))


def brackets(system: System, states: Array, u_max: float, theta: Array) -> Array:
    """f1, [f0, f1], [f0, [f0, f1]] and [f1, [f0, f1]], as (points, 4, states)."""
    points = np.column_stack([states, np.full(len(states), u_max)])
    return _compiled(system)(points, theta).reshape(len(states), 4, -1)


def planar_singular_arcs(cell: Neuron, states: Array) -> bool | None:
    """For a neuron of two states: whether its singular locus comes near these states. Else None.

    Goh's transformation makes the opsin's open fraction the control, with the field
    g = (E − V)·∂/∂V. An arc can then be singular only where det(g, [f0, g]) = 0. The factor
    (E − V)² is left out of that, since V cannot stay at E. The locus is sought over the voltages
    visited, and over the gate's values from 0 to 1 and those visited.
    """
    bare = Neuron(cell.name, cell.membrane, cell.declared())
    if len(bare.states) != 2 or (system := system_of(bare)) is None:
        return None
    x = system.dynamics.arguments[0]
    f0, g = _fields(system, ZERO)[0], (ONE, ZERO)
    determinant = Function((x, system.dynamics.arguments[2]), (bracket(f0, g, x)[1],))
    voltages = np.linspace(states[:, 0].min(), states[:, 0].max(), 200)
    gates = np.linspace(min(states[:, 1].min(), 0), max(states[:, 1].max(), 1), 50)
    grid = np.stack(np.meshgrid(voltages, gates), axis=-1)
    values = Pointwise(determinant)(grid, Layout(bare).vector().detach().numpy())
    return bool(values.min() <= 0 <= values.max())
