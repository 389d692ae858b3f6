"""How every adaptive kernel judges a step, and chooses the next."""

from collections.abc import Sequence
from dataclasses import dataclass

from odesim.solvers.compiled.arithmetic import dot, larger, smaller
from odesim.solvers.compiled.code import Value


@dataclass(frozen=True)
class StepControl:
    """The elementary controller, for an error estimate of fourth order.

    Attributes:
        tolerance: The relative error of a step, in each lane.
        small_state: A state smaller than this is held to an absolute error.
    """

    tolerance: Value
    small_state: float

    def squared_error(
        self, before: Sequence[Value], after: Sequence[Value], errors: Sequence[Value]
    ) -> Value:
        """In units of the tolerance, so a step is taken if this is at most 1."""
        ratios = [
            error / ((larger(abs(new), abs(old)) + self.small_state) * self.tolerance)
            for old, new, error in zip(before, after, errors, strict=True)
        ]
        return dot(ratios, ratios)

    @staticmethod
    def reaches(planned: Value, left: Value) -> Value:
        """True if the step should go to the end, since it would leave only a sliver."""
        return ~(planned * 1.1 < left)

    @staticmethod
    def next_step(squared_error: Value, h: Value, planned: Value) -> Value:
        """After an attempt of the length h, which was `planned` unless an end cut it short."""
        root = squared_error.sqrt().sqrt().sqrt()  # the fourth root of the error
        fitting = h * (root < 4.5).select(smaller(0.9 / root, 5), 0.2)
        # A step that was cut short says nothing against the longer one.
        cut_short = (squared_error <= 1) & (h < planned)
        return cut_short.select(larger(fitting, planned), fitting)
