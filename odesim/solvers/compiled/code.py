"""A thin layer over llvmlite, so that kernels read as ordinary loops over SIMD vectors."""

import builtins
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)
#: The types of a kernel's arguments.
TYPES = {
    "int": INTEGER,
    "float": DOUBLE,
    "array": DOUBLE.as_pointer(),
    "ints": INTEGER.as_pointer(),
}
_FUSE = ("contract",)  # a·b + c may be one instruction; nothing else is relaxed


def _operator(on_floats: str, on_integers: str, swap: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        operands = [self.raw, self.like(other).raw][:: -1 if swap else 1]
        if self.is_float:
            raw = getattr(self.code.builder, on_floats)(*operands, flags=_FUSE)
        else:
            raw = getattr(self.code.builder, on_integers)(*operands)
        return Value(self.code, raw)

    return apply


class Value:
    """A machine value: an index, a flag, or one number for each lane."""

    def __init__(self, code: "Code", raw: ir.Value, is_zero: bool = False) -> None:
        self.code, self.raw, self.is_zero = code, raw, is_zero

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swap=True)
    __floordiv__, __mod__ = _operator("", "sdiv"), _operator("", "srem")
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr")

    @property
    def is_float(self) -> bool:
        return bool(getattr(self.raw.type, "element", self.raw.type) == DOUBLE)

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.raw.type)

    def compare(self, how: str, other: Any) -> "Value":
        """False wherever either side is NaN."""
        builder = self.code.builder
        test = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return Value(self.code, test(how, self.raw, self.like(other).raw))

    def __lt__(self, other: Any) -> "Value":
        return self.compare("<", other)

    def __le__(self, other: Any) -> "Value":
        return self.compare("<=", other)

    def __gt__(self, other: Any) -> "Value":
        return self.compare(">", other)

    def __ge__(self, other: Any) -> "Value":
        return self.compare(">=", other)

    def __neg__(self) -> "Value":
        return Value(self.code, self.code.builder.fneg(self.raw))

    def __invert__(self) -> "Value":
        return self ^ 1

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def sqrt(self) -> "Value":
        name = f"llvm.sqrt.{'f64' if self.raw.type == DOUBLE else f'v{self.code.width}f64'}"
        return Value(self.code, self.code.call(name, self.raw.type, self.raw))

    def __bool__(self) -> bool:
        raise TypeError("A machine value is not known while the kernel is being written.")

    def select(self, yes: Any, no: Any) -> "Value":
        """`yes` where this flag is set, else `no`. Two plain numbers give lanes."""
        typed = next((v for v in (yes, no) if isinstance(v, Value)), self.code.constant(0))
        choices = typed.like(yes).raw, typed.like(no).raw
        return Value(self.code, self.code.builder.select(self.raw, *choices))

    def any(self) -> "Value":
        if self.code.width == 1:
            return self
        return self.cast(ir.IntType(self.code.width)).compare("!=", 0)

    def bits(self) -> "Value":
        count = getattr(self.raw.type, "count", None)
        return self.cast(ir.VectorType(INTEGER, count) if count else INTEGER)

    def as_float(self) -> "Value":
        """Of an index."""
        return Value(self.code, self.code.builder.sitofp(self.raw, DOUBLE))

    def as_index(self) -> "Value":
        """Of one whole number."""
        return Value(self.code, self.code.builder.fptosi(self.raw, INTEGER))

    def cast(self, kind: ir.Type) -> "Value":
        """The same bits as another type."""
        return Value(self.code, self.code.builder.bitcast(self.raw, kind))


class Memory:
    """An array of whatever its pointer points to."""

    def __init__(self, code: "Code", pointer: ir.Value) -> None:
        self.code, self.pointer = code, pointer

    def __add__(self, offset: Value | int) -> "Memory":
        return Memory(self.code, self.code.builder.gep(self.pointer, [self.code.index(offset).raw]))

    def __getitem__(self, index: Value | int) -> Value:
        return Value(self.code, self.code.builder.load((self + index).pointer, align=8))

    def __setitem__(self, index: Value | int, value: Any) -> None:
        if not isinstance(value, Value):
            value = self.code.constant(value, self.pointer.type.pointee)
        self.code.builder.store(value.raw, (self + index).pointer, align=8)

    def read(self, count: int) -> list[Value]:
        return [self[i] for i in range(count)]

    def write(self, values: Sequence[Any]) -> None:
        for i, value in enumerate(values):
            self[i] = value

    def accumulate(self, values: Sequence[Value]) -> None:
        for i, value in enumerate(values):
            if not value.is_zero:  # LLVM would keep the sum, since it turns −0 into 0
                self[i] += value

    def clear(self, count: int) -> None:
        for i in self.code.range(count):
            self[i] = 0

    @property
    def given(self) -> Value:
        """False for a null pointer, which is how a caller declines a result."""
        return Value(self.code, self.code.builder.ptrtoint(self.pointer, INTEGER)).compare("!=", 0)

    def as_numbers(self) -> "Memory":
        return Memory(self.code, self.code.builder.bitcast(self.pointer, TYPES["array"]))

    def as_lanes(self) -> "Memory":
        pointer = self.code.builder.bitcast(self.pointer, self.code.lanes(DOUBLE).as_pointer())
        return Memory(self.code, pointer)


class Code:
    """A kernel being written, for `width` lanes. Its last argument is scratch memory."""

    def __init__(self, width: int, arguments: dict[str, str]) -> None:
        self.width = width
        self.module = ir.Module()
        arguments = {**arguments, "scratch": "array"}
        kinds = [TYPES[kind] for kind in arguments.values()]
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), kinds), "kernel")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.args: dict[str, Any] = {}
        for name, raw in zip(arguments, function.args, strict=True):
            if isinstance(raw.type, ir.PointerType):
                raw.add_attribute("noalias")
            self.args[name] = (Memory if isinstance(raw.type, ir.PointerType) else Value)(self, raw)
        self._scratch = self.args["scratch"].as_lanes()
        self.scratch_vectors = 0
        self.builder.branch(body := function.append_basic_block())
        self.builder.position_at_end(body)

    def lanes(self, element: ir.Type) -> ir.Type:
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def constant(self, number: float, kind: ir.Type | None = None) -> Value:
        kind = kind or self.lanes(DOUBLE)
        if isinstance(kind, ir.VectorType):
            raw = ir.Constant(kind, [self.constant(number, kind.element).raw] * kind.count)
        else:
            raw = ir.Constant(kind, float(number) if kind == DOUBLE else number)
        return Value(self, raw, is_zero=number == 0)

    def scalar(self, number: float) -> Value:
        """One number, where `constant` gives one in each lane."""
        return self.constant(number, DOUBLE)

    def index(self, value: Value | int) -> Value:
        return value if isinstance(value, Value) else self.constant(value, INTEGER)

    def call(self, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [arg.type for arg in args])
        function = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return self.builder.call(function, args)

    def intrinsic(self, name: str, value: Value) -> Value:
        suffix = "f64" if self.width == 1 else f"v{self.width}f64"
        return Value(self, self.call(f"llvm.{name}.{suffix}", value.raw.type, value.raw))

    def pack(self, numbers: Sequence[Value]) -> Value:
        """One vector from a number for each lane."""
        if len(numbers) == 1:
            return numbers[0]
        raw = self.constant(0, ir.VectorType(DOUBLE, len(numbers))).raw
        for lane, number in enumerate(numbers):
            raw = self.builder.insert_element(raw, number.raw, self.index(lane).raw)
        return Value(self, raw)

    def spread(self, number: Value) -> Value:
        return self.pack([number] * self.width)

    def unpack(self, value: Value) -> list[Value]:
        if not isinstance(value.raw.type, ir.VectorType):
            return [value]
        lanes = (self.index(lane).raw for lane in builtins.range(value.raw.type.count))
        return [Value(self, self.builder.extract_element(value.raw, lane)) for lane in lanes]

    def variables(self, values: Sequence[Value]) -> Memory:
        """Values that change in a loop. Index them by plain numbers, and they stay in registers."""
        kind = values[0].raw.type if values else self.lanes(DOUBLE)
        with self.builder.goto_entry_block():
            array = self.builder.alloca(ir.ArrayType(kind, max(1, len(values))))
            memory = Memory(self, self.builder.bitcast(array, kind.as_pointer()))
        memory.write(values)
        return memory

    def scratch(self, vectors: int) -> Memory:
        """Uninitialised memory, off the stack, which may be small in a worker thread."""
        self.scratch_vectors += vectors
        return self._scratch + (self.scratch_vectors - vectors)

    def scratch_scalars(self, count: int) -> Memory:
        """`scratch`, for that many single numbers."""
        return self.scratch(-(-count // self.width)).as_numbers()

    @contextmanager
    def when(self, flag: Value) -> Iterator[None]:
        with self.builder.if_then(flag.raw):
            yield

    @contextmanager
    def as_long_as(self, condition: Callable[[], Value]) -> Iterator[None]:
        head, body, after = (self.builder.append_basic_block() for _ in "abc")
        self.builder.branch(head)
        self.builder.position_at_end(head)
        self.builder.cbranch(condition().raw, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(head)
        self.builder.position_at_end(after)

    def range(
        self, stop: Value | int, start: Value | int = 0, step: Value | int = 1
    ) -> Iterator[Value]:
        """A loop in the kernel. Python runs the body once, to write it."""
        counter = self.variables([self.index(start)])
        with self.as_long_as(lambda: counter[0] < stop):
            index = counter[0]
            yield index
            counter[0] = index + step

    def backwards(self, count: Value | int) -> Iterator[Value]:
        for index in self.range(count):
            yield count - 1 - index
