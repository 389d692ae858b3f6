"""One-step methods for any system: one fixed step a sample, or as many as the error asks for."""

import math
from collections.abc import Callable
from functools import reduce

from odesim.solvers.compiled.arithmetic import emit, larger, smaller
from odesim.solvers.compiled.code import Value
from odesim.solvers.compiled.stepper import Stepper
from odesim.solvers.graph import Function
from odesim.solvers.steps import step_of
from odesim.solvers.system import INPUTS, PARAMETERS, STATES

# A lane that needs more attempts within one sample, or a shorter step, has diverged.
_MOST_ATTEMPTS, _SHORTEST_STEP = 20_000, 1e-13
# A state smaller than this is held to an absolute error, not a relative one.
_SMALL_STATE = 1e-3


class Fixed(Stepper):
    def prepare(self) -> None:
        self.step = step_of(self.plan.system.dynamics, self.plan.method)

    def advance(self, carried: list[Value], u: list[Value], dt: Value) -> list[Value]:
        after = emit(self.code, self.step.state, carried, u, self.parameters, [dt])
        self._carry_sensitivities(carried, u, dt)
        return after

    def retreat(
        self, carried: list[Value], u: list[Value], dt: Value, adjoint: list[Value]
    ) -> list[Value]:
        return self._pull_back(carried, u, dt, adjoint)

    def _carry_sensitivities(
        self, x: list[Value], u: list[Value], h: Value, taken: Value | None = None
    ) -> None:
        if not self.sensitivities:
            return
        tangent = self.step.state.forward(STATES, PARAMETERS)
        # LLVM lifts the step itself out of this loop, leaving only the linear part.
        for which in self.code.range(len(self.plan.free)):
            memory = self.sensitivities + which * self.states
            old = memory.read(self.states)
            new = emit(self.code, tangent, x, u, self.parameters, [h], old, self.direction(which))
            memory.write(new if taken is None else list(map(taken.select, new, old)))

    def _pull_back(
        self,
        x: list[Value],
        u: list[Value],
        h: Value,
        adjoint: list[Value],
        taken: Value | None = None,
    ) -> list[Value]:
        assert self.gradient
        reverse = self.step.state.reverse(STATES, INPUTS, PARAMETERS)
        pulled = emit(self.code, reverse, x, u, self.parameters, [h], adjoint)
        if taken is not None:
            unchanged = adjoint + [0] * (len(pulled) - len(adjoint))
            pulled = list(map(taken.select, pulled, unchanged))
        self.gradient.accumulate(pulled[self.states + self.inputs :])
        return pulled[: self.states + self.inputs]


class Adaptive(Fixed):
    """Each lane picks its own steps, and idles once it has reached the next sample. The last of
    the carried values is the step to try next. Gradients treat the steps taken as given."""

    def advance(self, carried: list[Value], u: list[Value], dt: Value) -> list[Value]:
        return self._cross(carried, u, dt, lambda x, h, ok: self._carry_sensitivities(x, u, h, ok))

    def retreat(
        self, carried: list[Value], u: list[Value], dt: Value, adjoint: list[Value]
    ) -> list[Value]:
        code, width = self.code, self.states + 1
        trail = code.scratch((_MOST_ATTEMPTS + 1) * width)
        count = code.variables([code.index(0)])

        def remember(x: list[Value], h: Value, taken: Value) -> None:
            (trail + count[0] * width).write([*x, taken.select(h, -h)])
            count[0] += 1

        self._cross(carried, u, dt, remember)
        result = code.variables(adjoint + [code.constant(0)] * self.inputs)
        for index in code.backwards(count[0]):
            *x, h = (trail + index * width).read(width)
            pulled = self._pull_back(x, u, abs(h), result.read(self.states), h > 0)
            result.write(pulled[: self.states])
            (result + self.states).accumulate(pulled[self.states :])
        return result.read(self.states + self.inputs)

    def _cross(
        self,
        carried: list[Value],
        u: list[Value],
        dt: Value,
        visit: Callable[[list[Value], Value, Value], None],
    ) -> list[Value]:
        """Go to the next sample, calling visit(state, step, taken) for each attempt."""
        code, n = self.code, self.states
        assert self.step.error
        both = Function(
            self.step.state.arguments, self.step.state.results + self.step.error.results
        )
        tolerance = code.spread(code.args["tolerance"])
        now = code.variables(carried)
        alive = abs(carried[0]) < math.inf
        left, attempts = code.variables([alive.select(dt, 0)]), code.variables([code.constant(0)])
        with code.as_long_as(lambda: (left[0] > 0).any()):
            *x, wish = now.read(n + 1)
            active = left[0] > 0
            h = active.select((wish * 1.1 < left[0]).select(wish, left[0]), dt)
            results = emit(code, both, x, u, self.parameters, [h])
            after = results[:n]
            ratios = [
                error / (larger(abs(new), abs(old)) + _SMALL_STATE)
                for old, new, error in zip(x, after, results[n:], strict=True)
            ]
            error = (
                code.intrinsic("sqrt", reduce(Value.__add__, (r * r for r in ratios))) / tolerance
            )
            taken = active & (error <= 1)
            visit(x, h, taken)
            factor = 0.9 / code.intrinsic("sqrt", code.intrinsic("sqrt", error))
            fitting = h * (factor > 0.2).select(smaller(factor, 5), 0.2)
            # A step cut short by the sample's end says nothing against the longer one.
            wish = active.select((taken & (h < wish)).select(larger(fitting, wish), fitting), wish)
            attempts[0] += 1
            lost = active & ((attempts[0] >= _MOST_ATTEMPTS) | (wish < dt * _SHORTEST_STEP))
            moved = map(taken.select, after, x)
            now.write([*(lost.select(math.nan, value) for value in moved), wish])
            left[0] = lost.select(0, taken.select(left[0] - h, left[0]))
        return now.read(n + 1)
