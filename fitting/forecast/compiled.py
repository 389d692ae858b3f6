"""A forecaster in machine code, with its units across the SIMD lanes."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.forecast.windows import Windows
from odesim.recording import Array
from odesim.solvers.compiled.arithmetic import dot, emit
from odesim.solvers.compiled.code import DOUBLE, Code, Memory, Value
from odesim.solvers.compiled.machine import Kernel, lane_count
from odesim.solvers.graph import Function, variables
from odesim.solvers.tracing.symbolic import Tracer


class Compilable(Protocol):
    """What the kernels need of a `Forecaster`, which imports them."""

    @property
    def table(self) -> Tensor: ...

    @property
    def projection(self) -> Tensor: ...

    @property
    def linear(self) -> Tensor: ...

    @property
    def length(self) -> int: ...

    @property
    def plausible(self) -> tuple[float, float]: ...

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor: ...

    def arrays(self) -> dict[str, Array]: ...


@dataclass(frozen=True)
class Shape:
    """What a kernel depends on. `unit` gives a unit's value and slopes from (embedding, row)."""

    length: int
    dimension: int
    blocks: int  # of units, each as wide as the lanes
    linear: int
    width: int
    digest: str
    unit: Function = field(repr=False, compare=False)

    @property
    def vectors(self) -> int:
        """How many the features fill: the units, then the linear ones, each padded with zeros."""
        return self.blocks + -(-self.linear // self.width)


def shape_of(forecaster: Compilable) -> Shape:
    width, dimension = lane_count(), len(forecaster.projection)
    unit, digest = _trace(forecaster.activate, dimension)
    blocks = -(-len(forecaster.table) // width)
    return Shape(forecaster.length, dimension, blocks, len(forecaster.linear), width, digest, unit)


@cache
def _trace(activate: Callable[[Tensor, Tensor], Tensor], dimension: int) -> tuple[Function, str]:
    state, row, tracer = variables(dimension), variables(dimension + 1), Tracer()
    arguments = tracer.tensor(state, [dimension]), tracer.tensor(row, [1, dimension + 1])
    with torch.no_grad(), tracer:
        value = Function((state, row), tuple(tracer.nodes(activate(*arguments)).flat))
    unit = Function(value.arguments, (*value.results, *value.jacobian(0)[0]))
    # Kernels in other folders hold this file's code too, and their cache must notice a change.
    return unit, hashlib.sha256(unit.digest().encode() + Path(__file__).read_bytes()).hexdigest()


def places(forecaster: Compilable, shape: Shape) -> np.ndarray:
    """Where each of the forecaster's features lies among the padded ones."""
    return np.r_[: len(forecaster.table), shape.blocks * shape.width + np.arange(shape.linear)]


def pack(forecaster: Compilable, shape: Shape) -> Array:
    """The numbers that `Network` reads, the padded readout first."""
    arrays = forecaster.arrays()
    readout = np.zeros(shape.vectors * shape.width)
    readout[places(forecaster, shape)] = arrays["readout"]
    table = np.pad(arrays["table"], ((0, -len(arrays["table"]) % shape.width), (0, 0)))
    table = table.reshape(shape.blocks, shape.width, -1).transpose(0, 2, 1)
    return np.concatenate([readout, table, arrays["projection"], arrays["linear"]], axis=None)


def total(vector: Value) -> Value:
    """The sum over the lanes."""
    terms = vector.code.unpack(vector)
    while len(terms) > 1:
        terms = [a + b for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


def scalar(code: Code, number: float) -> Value:
    return code.constant(number, DOUBLE)


class Network:
    """Writes the code for one step of a packed forecaster."""

    def __init__(self, code: Code, shape: Shape, numbers: Memory) -> None:
        self.code, self.shape, self.readout = code, shape, numbers
        self._table = numbers + shape.vectors * shape.width
        self._matrix = self._table + shape.blocks * (shape.dimension + 1) * shape.width

    def change(
        self, voltages: Sequence[Value], currents: Sequence[Value], features: Memory | None = None
    ) -> list[Value]:
        """V[n+1] − V[n], then its slopes in the voltages and currents, which are newest first.

        LLVM drops the slopes where nobody reads them. `features` receives the padded features.
        """
        code, shape, size = self.code, self.shape, self.shape.dimension
        window = [*voltages, *currents, scalar(code, 1)]
        rows = [
            (self._matrix + i * len(window)).read(len(window)) for i in range(size + shape.linear)
        ]
        mapped = [dot(row, window) for row in rows]
        state = [code.spread(value) for value in mapped[:size]]
        sums = code.variables([code.constant(0)] * (size + 1))
        for block in code.range(shape.blocks):
            row = (self._table.as_lanes() + block * (size + 1)).read(size + 1)
            results = emit(code, shape.unit, state, row)
            weight = self.readout.as_lanes()[block]
            sums.accumulate([weight * result for result in results])
            if features:
                features.as_lanes()[block] = results[0]
        if features:
            (features + shape.blocks * shape.width).write(mapped[size:])
        weights = (self.readout + shape.blocks * shape.width).read(shape.linear)
        value, *by_state = map(total, sums.read(size + 1))
        slopes = [dot(by_state + weights, column) for column in zip(*rows, strict=True)]
        return [value + dot(weights, mapped[size:]), *slopes[:-1]]


_ARGUMENTS = {
    **{"numbers": "array", "rows": "array", "restart": "ints", "count": "int"},
    **{"low": "float", "high": "float", "later": "array"},
}


def _free_run(code: Code, shape: Shape) -> None:
    args, length = code.args, shape.length
    network = Network(code, shape, args["numbers"])
    recent = code.variables([scalar(code, 0)] * length)
    for n in code.range(args["count"]):
        row = args["rows"] + n * (2 * length + 1)
        with code.when(args["restart"][n] > 0):
            recent.write(row.read(length))
        voltages = recent.read(length)
        new = voltages[0] + network.change(voltages, (row + length).read(length))[0]
        new = ((new >= args["low"]) & (new <= args["high"])).select(new, np.nan)
        recent.write([new, *voltages[:-1]])
        args["later"][n] = new


@cache
def _kernel(shape: Shape) -> Kernel:
    return Kernel(_ARGUMENTS, _free_run, shape, shape.width)


def run_free(forecaster: Compilable, windows: Windows, horizon: int | None = None) -> Array:
    """The forecast of `windows.after`. It sees the recorded voltage at the start of each stretch,
    and again every `horizon` samples. It is NaN from where it diverges until then."""
    shape = shape_of(forecaster)
    if windows.rows.shape[1:] != (2 * shape.length + 1,):
        raise ValueError(f"The forecaster reads windows of {shape.length} samples.")
    restart = (windows.first if horizon is None else windows.age % horizon == 0).astype(np.int64)
    arrays = pack(forecaster, shape), np.ascontiguousarray(windows.rows, np.float64), restart
    later = np.empty(len(windows))
    addresses = [array.ctypes.data for array in arrays]
    _kernel(shape)(*addresses, len(later), *forecaster.plausible, later.ctypes.data)
    return later
