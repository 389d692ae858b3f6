"""Tells the user how a fit is going."""

import time
from collections.abc import Callable

from torch import Tensor

from odesim.fitting.search.problem import FitProblem

_QUIET_S = 5.0  # the longest that a fit stays silent, give or take a step


class Progress:
    """Gives `say` a line after each stage, and in between whenever it has long been silent.

    Attributes:
        errors: The RMSE after each stage so far, if there is anyone to tell.
    """

    def __init__(self, name: str, say: Callable[[str], None] | None) -> None:
        self.name, self.say, self.errors = name, say, list[float]()
        self._began = self._spoke = time.monotonic()

    def stage(self, problem: FitProblem, name: str, z: Tensor) -> None:
        if self.say:
            self.errors.append(problem.rmse(z))
            self.say(f"{self.name}: {name}, RMSE {self.errors[-1]:.4g}")
            self._spoke = time.monotonic()

    def beat(self) -> None:
        if self.say and (now := time.monotonic()) > self._spoke + _QUIET_S:
            self.say(f"{self.name}: still fitting after {now - self._began:.0f} s")
            self._spoke = now
