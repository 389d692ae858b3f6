"""What holding each of many inputs does to a linear system, as tables of matrices."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from odesim.recording import Array
from odesim.solvers.compiled.arithmetic import dot, emit
from odesim.solvers.compiled.code import Code, Value
from odesim.solvers.compiled.exponential import Exponential
from odesim.solvers.compiled.machine import Kernel, lane_count
from odesim.solvers.compiled.rows import Rows
from odesim.solvers.graph import ZERO, Function, node
from odesim.solvers.system import STATES, System

_ARGUMENTS = {
    **{"last": "int", "levels": "array", "theta": "array", "dt": "float", "hold": "int"},
    **{"lead": "int", "rest": "float", "start": "array", "moves": "array", "outputs": "array"},
}
_STIFFEST = 1e10  # rate·time, where a reduced system's tables are still good to about 1e-5


@dataclass(frozen=True, eq=False)
class Holds:
    """For a state x with a 1 appended. After a hold at level g, the state is `moves[g] @ x`, and
    the outputs on the way are `outputs[g] @ x`. `start` is the state after the lead."""

    start: Array  # (states,)
    moves: Array  # (levels, states, states + 1)
    outputs: Array  # (levels, hold · outputs, states + 1)


def holds(
    system: System, theta: Array, levels: Array, dt: float, hold: int, lead: int, rest: float
) -> Holds:
    """For a system with one input, whose dynamics and output are affine in the states. A level is
    held for `hold` samples, and the run begins with `lead` samples at `rest`."""
    n, count = system.sizes[0], len(levels)
    levels = np.ascontiguousarray(levels, np.float64).reshape(count)
    # A predictor's vector goes on with the values of its rig.
    theta = np.ascontiguousarray(theta[: system.sizes[2]], np.float64).reshape(system.sizes[2])
    shapes = (n, (count, n, n + 1), (count, hold * system.sizes[3], n + 1))
    results = [np.empty(shape) for shape in shapes]
    given, addresses = (levels.ctypes.data, theta.ctypes.data), (a.ctypes.data for a in results)
    _kernel(system)(count, *given, dt, hold, lead, rest, *addresses)
    return Holds(*results)


@lru_cache(maxsize=256)
def _kernel(system: System) -> Kernel:
    return Kernel(_ARGUMENTS, _write, system, lane_count())


def _write(code: Code, system: System) -> None:
    args, (n, _, parameters, outputs) = code.args, system.sizes
    theta, size = list(map(code.spread, args["theta"].read(parameters))), n + 1
    generator, exponential = system.generator[1], Exponential(code, system, _STIFFEST)
    ladder, zeros = code.scratch(exponential.ladder_size), [code.constant(0)] * n
    _, u, p = system.output.arguments
    rows = zip(system.output.jacobian(STATES), system.output(node, [ZERO] * n, u, p), strict=True)
    readout = Function((u, p), tuple(entry for row, offset in rows for entry in (*row, offset)))

    def change(level: Value, samples: Value) -> list[list[Value]]:
        """The rows of exp(A·t) − I, each ending in its constant term."""
        span = code.spread(args["dt"] * samples.as_float())
        e = exponential.compute(emit(code, generator, [level], theta), span, ladder)
        columns = range(0, exponential.area, exponential.size)
        return [[*(e[i + j] for j in columns), code.constant(0)][:size] for i in range(n)]

    rest = code.spread(args["rest"])
    x, e = emit(code, system.initial, zeros, [rest], theta), change(rest, args["lead"])
    for i in range(n):
        moved = x[i] + dot(e[i][:n], x) + e[i][n]
        args["start"][i] = code.unpack(moved)[0]

    for first in code.range(args["last"], 0, code.width):
        (level,) = Rows(args["levels"], 1, first, args["last"]).read(0, 1)
        e = change(level, args["hold"])
        entries = [e[i][j] + int(i == j) for i in range(n) for j in range(size)]
        Rows(args["moves"], n * size, first, args["last"]).write(0, entries)
        e, now = change(level, code.index(1)), code.variables(emit(code, readout, [level], theta))
        table = Rows(args["outputs"], args["hold"] * outputs * size, first, args["last"])
        for sample in code.range(args["hold"]):
            table.write(sample * outputs * size, now.read(outputs * size))
            for row in (now + output * size for output in range(outputs)):
                row.accumulate([dot(row.read(n), column) for column in zip(*e, strict=True)])
