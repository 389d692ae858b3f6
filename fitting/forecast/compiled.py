"""A forecaster in machine code, with its units across the SIMD lanes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from odesim.compiler import (
    Arguments,
    Code,
    Floats,
    Ints,
    Memory,
    Value,
    dot,
    emit,
    kernel,
    lane_count,
)
from odesim.fitting.forecast.windows import Windows
from odesim.recording import Array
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
    unit: Function

    @property
    def vectors(self) -> int:
        """How many the features fill: the units, then the linear ones, each padded with zeros."""
        return self.blocks + -(-self.linear // self.width)

    @property
    def numbers(self) -> int:
        """How many `pack` gives."""
        table = self.blocks * self.width * (self.dimension + 1)
        maps = (self.dimension + self.linear) * (2 * self.length + 1)
        return self.vectors * self.width + table + maps


def shape_of(forecaster: Compilable) -> Shape:
    width, dimension = lane_count(), len(forecaster.projection)
    unit = _trace(forecaster.activate, dimension)
    blocks = -(-len(forecaster.table) // width)
    return Shape(forecaster.length, dimension, blocks, len(forecaster.linear), width, unit)


@cache
def _trace(activate: Callable[[Tensor, Tensor], Tensor], dimension: int) -> Function:
    state, row, tracer = variables(dimension), variables(dimension + 1), Tracer()
    arguments = tracer.tensor(state, [dimension]), tracer.tensor(row, [1, dimension + 1])
    with torch.inference_mode(False), tracer:
        value = Function((state, row), tuple(tracer.nodes(activate(*arguments)).flat))
    return Function(value.arguments, (*value.results, *value.jacobian(0)[0]))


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
        window = [*voltages, *currents, code.scalar(1)]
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


def _arguments(shape: Shape, lanes: int) -> Arguments:
    return {
        "numbers": Floats(shape.numbers),
        "rows": Floats("count", 2 * shape.length + 1),
        "restart": Ints("count"),
        "later": Floats("count", written=True),
        "low": float,
        "high": float,
    }


@kernel(_arguments)
def _free_run(code: Code, shape: Shape) -> None:
    args, length = code.args, shape.length
    network = Network(code, shape, args["numbers"])
    recent = code.variables([code.scalar(0)] * length)
    for n in code.range(args["count"]):
        row = args["rows"] + n * (2 * length + 1)
        with code.when(args["restart"][n] > 0):
            recent.write(row.read(length))
        voltages = recent.read(length)
        new = voltages[0] + network.change(voltages, (row + length).read(length))[0]
        new = ((new >= args["low"]) & (new <= args["high"])).select(new, np.nan)
        recent.write([new, *voltages[:-1]])
        args["later"][n] = new


def run_free(forecaster: Compilable, windows: Windows, horizon: int | None = None) -> Array:
    """The forecast of `windows.after`. It sees the recorded voltage at the start of each stretch,
    and again every `horizon` samples. It is NaN from where it diverges until then."""
    shape = shape_of(forecaster)
    restart = (windows.first if horizon is None else windows.age % horizon == 0).astype(np.int64)
    rows, later = np.ascontiguousarray(windows.rows, np.float64), np.empty(len(windows))
    numbers, (low, high) = pack(forecaster, shape), forecaster.plausible
    _free_run(shape)(numbers=numbers, rows=rows, restart=restart, later=later, low=low, high=high)
    return later
