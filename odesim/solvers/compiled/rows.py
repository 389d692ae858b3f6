"""Moves numbers between the rows of an array and the lanes of a vector."""

from collections.abc import Sequence

from odesim.solvers.compiled.arithmetic import smaller
from odesim.solvers.compiled.code import Memory, Value


class Rows:
    """One block of the rows `first` to `last`. Spare lanes read the last row, and write nothing
    that stays."""

    def __init__(self, array: Memory, stride: Value | int, first: Value, last: Value) -> None:
        self.code = array.code
        lanes = range(self.code.width)
        self.rows = [array + smaller(first + lane, last - 1) * stride for lane in lanes]

    def read(self, start: Value | int, count: int) -> list[Value]:
        return [self.code.pack([row[start + i] for row in self.rows]) for i in range(count)]

    def write(self, start: Value | int, values: Sequence[Value]) -> None:
        for i, value in enumerate(values):
            for row, number in reversed(list(zip(self.rows, self.code.unpack(value), strict=True))):
                row[start + i] = number
