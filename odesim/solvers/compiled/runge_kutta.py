"""One-step methods for any system: one fixed step a sample, or as many as the error asks for."""

import math
from collections.abc import Callable, Iterator
from functools import reduce

from odesim.solvers.compiled.arithmetic import emit, larger
from odesim.solvers.compiled.code import Value
from odesim.solvers.compiled.step_control import StepControl
from odesim.solvers.compiled.stepper import Stepper
from odesim.solvers.graph import Function
from odesim.solvers.steps import Step, step_of
from odesim.solvers.switches import BRACKET
from odesim.solvers.system import INPUTS, PARAMETERS, STATES

# A lane that needs more attempts within one sample, or a shorter step, has diverged.
_MOST_ATTEMPTS, _SHORTEST_STEP = 20_000, 1e-13
# A state smaller than this is held to an absolute error, not a relative one.
_SMALL_STATE = 1e-3
# A step is stiff if it is this many times longer than the fastest state's own time constant.
_STIFF = 1.0


class Fixed(Stepper):
    def prepare(self) -> None:
        self.step = step_of(self.plan.system.dynamics, self.plan.method)

    def advance(self, carried: list[Value], u: list[Value], dt: Value) -> list[Value]:
        after = emit(self.code, self.step.state, carried, u, self.parameters, [dt])
        self._carry_sensitivities(self.step, carried, u, dt)
        return after

    def adjoint_step(
        self, carried: list[Value], u: list[Value], dt: Value, adjoint: list[Value]
    ) -> list[Value]:
        assert self.gradient
        pulled = self._pull_back(self.step, carried, u, dt, adjoint)
        self.gradient.accumulate(pulled[self.states + self.inputs :])
        return pulled[: self.states + self.inputs]

    def _carry_sensitivities(
        self, step: Step, x: list[Value], u: list[Value], h: Value, taken: Value | None = None
    ) -> None:
        if not self.sensitivities:
            return
        tangent = step.state.forward(STATES, PARAMETERS)
        # LLVM lifts the step itself out of this loop, leaving only the linear part.
        for which in self.code.range(len(self.plan.free)):
            memory = self.sensitivities + which * self.states
            old = memory.read(self.states)
            new = emit(self.code, tangent, x, u, self.parameters, [h], old, self.direction(which))
            memory.write(new if taken is None else list(map(taken.select, new, old)))

    def _pull_back(
        self, step: Step, x: list[Value], u: list[Value], h: Value, adjoint: list[Value]
    ) -> list[Value]:
        reverse = step.state.reverse(STATES, INPUTS, PARAMETERS)
        return emit(self.code, reverse, x, u, self.parameters, [h], adjoint)


class Adaptive(Fixed):
    """Each lane picks its own steps, and idles once it has reached the next sample. Gradients
    treat the steps taken as given.

    The method "switching" takes the cheap explicit step wherever that is not stiff. The last of
    the carried values is the step to try next: infinity if one step crossed the last sample.

    A step that passes an event is rejected, until it is short enough to be the system's crossing.
    """

    def prepare(self) -> None:
        dynamics = self.plan.system.dynamics
        self.step = step_of(dynamics, "rosenbrock")
        self.explicit = step_of(dynamics, "cash-karp") if self.plan.method == "switching" else None
        diagonal = tuple(row[i] for i, row in enumerate(dynamics.jacobian(STATES)))
        self.own_rates = Function(dynamics.arguments, diagonal)
        switches = self.plan.system.switches
        self.marks = switches.marks
        self.crossing = Step(switches.crossing, None) if self.marks.results else None
        self.control = StepControl(self.code.spread(self.code.args["tolerance"]), _SMALL_STATE)
        self.later_step = self.code.variables([self.code.constant(0)])

    def advance(self, carried: list[Value], u: list[Value], dt: Value) -> list[Value]:
        def visit(step: Step, x: list[Value], h: Value, taken: Value) -> None:
            self._carry_sensitivities(step, x, u, h, taken)

        return self._cross(carried, u, dt, visit)

    def adjoint_step(
        self, carried: list[Value], u: list[Value], dt: Value, adjoint: list[Value]
    ) -> list[Value]:
        assert self.gradient
        code, n = self.code, self.states
        trail = code.scratch((2 * _MOST_ATTEMPTS + 1) * (n + 1))
        count = code.variables([code.index(0)])

        def remember(step: Step, x: list[Value], h: Value, taken: Value) -> None:
            (trail + count[0] * (n + 1)).write([*x, taken.select(h, -h)])
            count[0] += 1

        # The steps within the sample are found again, unless the tape says that there was one.
        several = (self.later_step[0] < math.inf).any()
        self.later_step[0] = carried[n]
        with code.when(several):
            self._cross(carried, u, dt, remember)
        with code.when(~several):
            remember(self.step, carried[:n], dt, dt > 0)
        result = code.variables(adjoint + [code.constant(0)] * self.inputs)
        for index in code.backwards(count[0]):
            *x, h = (trail + index * (n + 1)).read(n + 1)
            for step, lanes in self._choices(x, u, abs(h), dt, h > 0):
                before = result.read(n)
                pulled = self._pull_back(step, x, u, abs(h), before)
                result.write(list(map(lanes.select, pulled[:n], before)))
                added = [lanes.select(value, 0) for value in pulled[n:]]
                (result + n).accumulate(added[: self.inputs])
                self.gradient.accumulate(added[self.inputs :])
        return result.read(n + self.inputs)

    def _choices(
        self, x: list[Value], u: list[Value], h: Value, dt: Value, active: Value
    ) -> Iterator[tuple[Step, Value]]:
        """Each kind of step with its lanes, inside code that runs only if there are any."""
        choices = []
        if self.crossing:
            tiny = h <= dt * BRACKET
            choices, active = [(self.crossing, active & tiny)], active & ~tiny
        if self.explicit:
            rates = emit(self.code, self.own_rates, x, u, self.parameters)
            mild = reduce(larger, map(abs, rates)) * h <= _STIFF
            choices, active = [*choices, (self.explicit, active & mild)], active & ~mild
        for step, lanes in (*choices, (self.step, active)):
            with self.code.when(lanes.any()):
                yield step, lanes

    def _cross(
        self,
        carried: list[Value],
        u: list[Value],
        dt: Value,
        visit: Callable[[Step, list[Value], Value, Value], None],
    ) -> list[Value]:
        """Go to the next sample, calling visit(kind, state, length, taken) for each attempt."""
        code, n, zero = self.code, self.states, self.code.constant(0)
        now = code.variables(carried)
        alive = abs(carried[0]) < math.inf
        left, attempts = code.variables([alive.select(dt, 0)]), code.variables([zero])
        with code.as_long_as(lambda: (left[0] > 0).any()):
            *x, next_step = now.read(n + 1)
            active = left[0] > 0
            h = active.select(
                self.control.reaches(next_step, left[0]).select(left[0], next_step), dt
            )
            squared_error = code.variables([zero])
            for step, lanes in self._choices(x, u, h, dt, active):
                after, error = self._attempt(step, x, u, h)
                squared_error[0] = lanes.select(error, squared_error[0])
                visit(step, x, h, taken := lanes & (error <= 1))
                now.write(list(map(taken.select, after, now.read(n))))
            taken = active & (squared_error[0] <= 1)
            left[0] -= taken.select(h, 0)
            at_once = taken & (h >= dt)
            now[n] = at_once.select(math.inf, next_step)
            with code.when((adapting := active & ~at_once).any()):
                now[n] = next_step = adapting.select(
                    self.control.next_step(squared_error[0], h, next_step), now[n]
                )
                attempts[0] += 1
                lost = adapting & (
                    (attempts[0] >= _MOST_ATTEMPTS) | (next_step < dt * _SHORTEST_STEP)
                )
                now.write([lost.select(math.nan, value) for value in now.read(n)])
                left[0] = lost.select(0, left[0])
        return now.read(n + 1)

    def _attempt(
        self, step: Step, x: list[Value], u: list[Value], h: Value
    ) -> tuple[list[Value], Value]:
        """The state after the step, and the square of its error in units of the tolerance."""
        if not step.error:
            return emit(self.code, step.state, x, u, self.parameters, [h]), self.code.constant(0)
        both = Function(step.state.arguments, step.state.results + step.error.results)
        results = emit(self.code, both, x, u, self.parameters, [h])
        after = results[: self.states]
        squared_error = self.control.squared_error(x, after, results[self.states :])
        marks = (emit(self.code, self.marks, at, u, self.parameters) for at in (x, after))
        for old, new in zip(*marks, strict=True):
            squared_error = old.compare("!=", new).select(math.inf, squared_error)
        return after, squared_error
