"""The search of one fit, held to the plain method: a descent on all samples from given values."""

import time
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.outcome import CONFIRMED, UNRESOLVED, Effort
from odesim.fitting.search.landscape import FINALISTS
from odesim.fitting.search.levenberg import Descent
from odesim.fitting.search.multistart import (
    FINAL_TOLERANCE,
    MultiStart,
    Precision,
    full_precision,
    settle,
)
from odesim.fitting.search.problem import FitProblem

# A surrogate has misled if its best point is this far from the bottom on all samples: in shares of
# the sum of squares, and as an RMS in shares of the output's size. For hERG cells, one that serves
# is off by under 0.01 of the first, and one with too few blocks by 0.2.
_MISLED, _MISLED_RMS = 0.05, 0.003

#: Is told of a problem, the name of a stage that has ended, and the best points so far.
Report = Callable[[FitProblem, str, Tensor], None]


class Found(NamedTuple):
    """The best points of a problem on all samples, best first, before their last descent.

    Attributes:
        precision: Where that descent may end.
        others: The model's coordinates at further minima, for a refit to start from.
    """

    problem: FitProblem
    state: Descent
    effort: Effort
    precision: Precision
    others: Tensor | None = None

    def settled(self, deadline: float) -> "Found":
        """After that descent."""
        whole = self.problem.levenberg(self.problem.whole, FINAL_TOLERANCE)
        return self._replace(state=settle(whole, self.state, self.precision, deadline))


def search(problem: FitProblem, deadline: float, report: Report) -> Found:
    """Past the `deadline`, on the monotonic clock, it makes do with what it has.

    Raises:
        InputError: If the model diverges from every start.
    """
    starts = MultiStart(problem, deadline, lambda stage, z: report(problem, stage, z))
    minima, whole = starts.explore(), problem.levenberg(problem.whole, FINAL_TOLERANCE)
    state, effort = starts.finalists(minima), effort_of(starts, problem, minima)
    precision, cost = full_precision(problem.samples), state.cost[0].item()
    slight = max(_MISLED * cost, problem.samples * (_MISLED_RMS * problem.output_size) ** 2)
    misled = whole.foreseen(state)[1][0].item() > slight or not state.cost[0].isfinite()
    if misled and time.monotonic() < deadline and (finer := problem.finer()):
        return search(finer, deadline, report)
    is_doubtful = misled or effort.agreeing < CONFIRMED
    if is_doubtful and not problem.settings.blind and problem.settings.starts > 1:
        plain = settle(whole, whole.begin(problem.own()[:1]), precision, deadline)
        state = state.joined(plain).best(FINALISTS)
    check_finite(problem, state)
    return Found(problem, state, effort, precision)


def effort_of(starts: MultiStart, problem: FitProblem, minima: Descent) -> Effort:
    unresolved = problem.samples * (UNRESOLVED * problem.output_size) ** 2
    return Effort(starts.tried, max(1, int(starts.agreeing(minima, unresolved))), starts.was_cut)


def check_finite(problem: FitProblem, state: Descent) -> None:
    if not state.cost[0].isfinite():
        raise InputError(
            f"{problem.model.name} diverges on these recordings from every start. Check its "
            "rates over the input's range, and its start values."
        )
