"""The one way to machine code from outside `odesim.solvers`. `docs/architecture.md` has a guide.

A kernel is a Python function that writes loops over SIMD vectors. It declares the type and the
shape of each argument, and is called with arrays, never with addresses:

    @kernel(lambda power, lanes: {"x": Floats("count"), "y": Floats("count", written=True)})
    def raised(code: Code, power: int) -> None:
        for i in code.range(code.args["count"]):
            code.args["y"][i] = math.prod([code.args["x"][i]] * power)

    raised(3)(x=x, y=y)

What is checked is the call. That the loops stay within the declared shapes is the kernel's duty,
and its test's.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache, partial
from itertools import combinations
from typing import Any, Generic, TypeVar

import numpy as np

from odesim.recording import Array
from odesim.solvers.compiled import machine
from odesim.solvers.compiled.arithmetic import dot as dot
from odesim.solvers.compiled.arithmetic import emit as emit
from odesim.solvers.compiled.arithmetic import larger as larger
from odesim.solvers.compiled.arithmetic import most as most
from odesim.solvers.compiled.arithmetic import smaller as smaller
from odesim.solvers.compiled.code import Code as Code
from odesim.solvers.compiled.code import Memory as Memory
from odesim.solvers.compiled.code import Value as Value
from odesim.solvers.compiled.holds import Holds as Holds
from odesim.solvers.compiled.holds import holds as holds
from odesim.solvers.compiled.step_control import StepControl as StepControl
from odesim.solvers.graph import Function

Details = TypeVar("Details", bound=Hashable)
#: The length of an axis: a number, a name, or a function of the lengths that have names.
Length = int | str | Callable[[Mapping[str, int]], int]


class Floats:
    """An argument that is a C-contiguous NumPy array of float64, of that shape.

    A named length is taken from the first array that has it, and must be the same in the others.
    The kernel gets it as a further argument of that name.

    Args:
        written: The kernel writes to it. It must then overlap no other argument.
        optional: It may be None, which the kernel tests with `Memory.given`.
    """

    dtype: np.dtype[Any] = np.dtype(np.float64)
    kind = "array"

    def __init__(self, *shape: Length, written: bool = False, optional: bool = False) -> None:
        self.shape, self.written, self.optional = shape, written, optional


class Ints(Floats):
    """The same, of int64."""

    dtype, kind = np.dtype(np.int64), "ints"


#: By name: `int`, `float`, or an array's description.
Arguments = Mapping[str, type | Floats]


class Kernel:
    """Machine code, with the checks of its arguments. Call it with each of them by name.

    Attributes:
        lanes: How many numbers one of its vectors holds.
    """

    def __init__(self, write: Callable[..., None], details: Any, declared: Arguments, lanes: int):
        self.lanes, self._name = lanes, write.__name__
        self._arrays = {name: kind for name, kind in declared.items() if isinstance(kind, Floats)}
        numbers = {name: kind for name, kind in declared.items() if isinstance(kind, type)}
        self._numbers = list(numbers)
        axes = (length for array in self._arrays.values() for length in array.shape)
        self._lengths = list(dict.fromkeys(length for length in axes if isinstance(length, str)))
        kinds = {name: array.kind for name, array in self._arrays.items()}
        kinds |= dict.fromkeys(self._lengths, "int")
        kinds |= {name: kind.__name__ for name, kind in numbers.items()}
        self._code = machine.Kernel(kinds, write, details, lanes)

    def __call__(self, **arguments: Any) -> None:
        self.bind(**arguments)()

    def bind(self, **arguments: Any) -> Callable[..., None]:
        """Check the arguments once, for many calls. The result keeps the arrays alive. The last
        numbers of the declaration may be left out here, and are then given to it in their order.

        Raises:
            TypeError: If an argument is missing, unknown, or of the wrong type.
            ValueError: If an array has the wrong shape or layout.
        """
        given = self._numbers[: len(arguments) - len(self._arrays)]
        if arguments.keys() != {*self._arrays, *given}:
            raise TypeError(f"{self._name} takes {[*self._arrays, *self._numbers]}.")
        lengths: dict[str, int] = {}
        arrays = {name: arguments[name] for name in self._arrays if arguments[name] is not None}
        for name, array in arrays.items():
            self._check_layout(name, array)
            for length, size in zip(self._arrays[name].shape, array.shape, strict=True):
                if isinstance(length, str):
                    lengths.setdefault(length, size)
        for name, declared in self._arrays.items():
            if name in arrays:
                self._check_shape(name, arrays[name], lengths)
            elif not declared.optional:
                raise TypeError(f"{name} of {self._name} is None.")
        starts = {name: array.ctypes.data for name, array in arrays.items()}
        for (a, one), (b, other) in combinations(arrays.items(), 2):
            overlap = starts[a] < starts[b] + other.nbytes and starts[b] < starts[a] + one.nbytes
            if overlap and (self._arrays[a].written or self._arrays[b].written):
                raise ValueError(f"{a} and {b} of {self._name} overlap.")
        sizes = (lengths.get(length, 0) for length in self._lengths)
        bound = partial(
            self._code, *map(starts.get, self._arrays), *sizes, *map(arguments.get, given)
        )
        vars(bound)["arrays"] = arrays
        return bound

    def _check_layout(self, name: str, array: Any) -> None:
        declared = self._arrays[name]
        if not isinstance(array, np.ndarray) or array.dtype != declared.dtype:
            raise TypeError(f"{name} of {self._name} must be a NumPy array of {declared.dtype}.")
        flags = array.flags
        if array.ndim != len(declared.shape) or not (flags.c_contiguous and flags.aligned):
            raise ValueError(
                f"{name} of {self._name} must be {len(declared.shape)} contiguous axes."
            )
        if declared.written and not flags.writeable:
            raise ValueError(f"{name} of {self._name} is read-only.")

    def _check_shape(self, name: str, array: np.ndarray, lengths: Mapping[str, int]) -> None:
        wanted = tuple(
            n if isinstance(n, int) else lengths[n] if isinstance(n, str) else n(lengths)
            for n in self._arrays[name].shape
        )
        if array.shape != wanted:
            raise ValueError(f"{name} of {self._name} has the shape {array.shape}, not {wanted}.")


class KernelFamily(Generic[Details]):
    """A function that writes kernels. Call it with the details of one, to get that one."""

    def __init__(
        self, write: Callable[[Code, Details], None], arguments: Callable[[Details, int], Arguments]
    ) -> None:
        self.__doc__ = write.__doc__
        self._made = lru_cache(maxsize=64)(
            lambda details, lanes: Kernel(write, details, arguments(details, lanes), lanes)
        )

    def __call__(self, details: Details, lanes: int | None = None) -> Kernel:
        """By default, with as many lanes as this processor has."""
        return self._made(details, lanes or lane_count())


def kernel(
    arguments: Callable[[Details, int], Arguments],
) -> Callable[[Callable[[Code, Details], None]], KernelFamily[Details]]:
    """Make a family of kernels from `write(code, details)`.

    The machine code is cached on disk. Its key holds the details, the arguments, the processor, and
    the source of the module of `write` with all that it imports from its package. So `write` may
    depend on those, and on nothing else.

    Args:
        arguments: Declares them, given the details and the number of lanes. The details are made
            of numbers, strings, tuples, frozen dataclasses, graphs and systems.
    """
    return lambda write: KernelFamily(write, arguments)


def lane_count() -> int:
    """How many numbers this processor's vectors hold: 8 with AVX-512, and else 4."""
    return machine.lane_count()


def aligned_zeros(*shape: int) -> Array:
    """An array that starts a cache line, so that none of its vectors straddles two."""
    memory, address = machine.aligned(size := 8 * int(np.prod(shape)))
    array = memory[address - memory.ctypes.data :][:size].view(np.float64).reshape(shape)
    array.fill(0)
    return array


def _row_arguments(function: Function, lanes: int) -> Arguments:
    *groups, shared = map(len, function.arguments)
    return {
        "points": Floats("rows", sum(groups)),
        "theta": Floats(shared),
        "results": Floats("rows", len(function.results), written=True),
    }


@kernel(_row_arguments)
def _each_row(code: Code, function: Function) -> None:
    args, (*groups, shared) = code.args, map(len, function.arguments)
    for row in code.range(args["rows"]):
        numbers = iter((args["points"] + row * sum(groups)).read(sum(groups)))
        values = [[next(numbers) for _ in range(size)] for size in groups]
        results = emit(code, function, *values, args["theta"].read(shared))
        (args["results"] + row * len(results)).write(results)


class Pointwise:
    """A graph, compiled. Its last group of arguments is `theta`, which all points share."""

    def __init__(self, function: Function) -> None:
        self._kernel = _each_row(function, lanes=1)
        self._shape = sum(map(len, function.arguments[:-1])), len(function.results)

    def __call__(self, points: Array, theta: Array) -> Array:
        """From (rows, all other arguments side by side) to (rows, results)."""
        points = np.ascontiguousarray(points, dtype=np.float64).reshape(-1, self._shape[0])
        results = np.empty((len(points), self._shape[1]))
        self._kernel(points=points, theta=theta, results=results)
        return results
