"""The trajectory and its adjoint for one row of a linear system, whose input keeps changing.

No propagator can be reused then, and one row would leave all lanes idle but one. So each lane makes
the propagator of one of several samples in a row. Only the products with them are taken in turn.
The arguments are those of the kernels for a batch.
"""

from collections.abc import Sequence

from odesim.solvers.compiled.arithmetic import dot, emit
from odesim.solvers.compiled.code import Code, Value
from odesim.solvers.compiled.exponential import Exponential
from odesim.solvers.compiled.rows import Rows
from odesim.solvers.compiled.stepper import Plan
from odesim.solvers.steps import series_step
from odesim.solvers.system import INPUTS, PARAMETERS, STATES

# A series of this degree is exact to rounding up to this norm.
_DEGREE, _NORM = 16, 1.0


class _Samples:
    """What both kernels do for each block of samples."""

    def __init__(self, code: Code, plan: Plan) -> None:
        self.code, self.system = code, plan.system
        self.n, self.m, parameters, _ = plan.system.sizes
        self.theta = list(map(code.spread, code.args["theta"].read(parameters)))
        self.exponential = Exponential(code, plan.system)
        self.size, self.ladder = self.exponential.size, code.scratch(self.exponential.ladder_size)
        self.matrix = code.scratch(self.exponential.area)

    def rows(self, name: str, count: int, first: Value) -> Rows:
        return Rows(self.code.args[name], count, first, self.code.args["samples"])

    def begin(self, first: Value) -> list[Value]:
        """Makes the block's propagators, and gives its inputs."""
        code, u = self.code, self.rows("u", self.m, first).read(0, self.m)
        entries = emit(code, self.system.generator[1], u, self.theta)
        self.exponential.propagator(entries, code.spread(code.args["dt"]), self.ladder, self.matrix)
        return u

    def entry(self, i: int, j: int, lane: Value) -> Value:
        return (self.matrix + (i + j * self.size)).as_numbers()[lane]

    def pull_back(self, x: list[Value], u: list[Value], after: list[Value]) -> list[Value]:
        """The gradient of the block's steps for their inputs, and then for the parameters."""
        code, generator, zero = self.code, self.system.generator[1], self.code.constant(0)
        dt, moved = (
            code.spread(code.args["dt"]),
            code.variables([zero] * (self.m + len(self.theta))),
        )
        stiff = (self.exponential.norm(emit(code, generator, u, self.theta)) * dt > _NORM).any()
        with code.when(~stiff):  # the series on one state is cheaper than that on a matrix
            step = series_step(self.system, _DEGREE).state.reverse(INPUTS, PARAMETERS)
            moved.write(emit(code, step, x, u, self.theta, [dt], after))
        with code.when(stiff):
            extra, weights = self.size - self.n, code.scratch(self.exponential.area)
            weights.write([a * b for a in after + [zero] * extra for b in x + [zero + 1] * extra])
            pulls = self.exponential.pull_back(self.ladder, weights)
            moved.write(emit(code, generator.reverse(0, 1), u, self.theta, pulls))
        return moved.read(self.m + len(self.theta))

    def at_start(self) -> Sequence[Sequence[Value]]:
        u = list(map(self.code.spread, self.code.args["u"].read(self.m)))
        return [self.code.constant(0)] * self.n, u, self.theta


def trajectory(code: Code, plan: Plan) -> None:
    args, system, block = code.args, plan.system, _Samples(code, plan)
    n, outputs, states = block.n, system.sizes[3], code.scratch(block.n)
    now = code.variables([code.unpack(x)[0] for x in emit(code, system.initial, *block.at_start())])
    for first in code.range(args["samples"], 0, code.width):
        u = block.begin(first)
        for lane in code.range(code.width):
            x = now.read(n)
            for i in range(n):
                (states + i).as_numbers()[lane] = x[i]
                now[i] = dot([block.entry(i, j, lane) for j in range(n)], x)
                if block.size > n:
                    now[i] += block.entry(i, n, lane)
        y = emit(code, system.output, states.read(n), u, block.theta)
        block.rows("y", outputs, first).write(0, y)
        with code.when(args["tape"].given):
            (args["tape"] + first * n).as_lanes().write(states.read(n))


def adjoint(code: Code, plan: Plan) -> None:
    args, system, block = code.args, plan.system, _Samples(code, plan)
    (n, m, p, outputs), zero = system.sizes, code.constant(0)
    exchanged = code.scratch(n)
    gradient, now = code.variables([zero] * p), code.variables([code.unpack(zero)[0]] * n)
    for index in code.backwards((args["samples"] + (code.width - 1)) // code.width):
        first = index * code.width
        u, x = block.begin(first), (args["tape"] + first * n).as_lanes().read(n)
        place = code.pack([(first + lane).as_float() for lane in range(code.width)])
        inside = place < code.spread(args["samples"].as_float())
        given = block.rows("y_gradient", outputs, first).read(0, outputs)
        seen = emit(
            code, system.output.reverse(STATES, INPUTS, PARAMETERS), x, u, block.theta, given
        )
        seen = [inside.select(value, 0) for value in seen]
        # Each lane hands in the pull of its output, and gets back the adjoint after its step.
        exchanged.write(seen[:n])
        for lane in code.backwards(code.width):
            after = now.read(n)
            for j in range(n):
                own = (exchanged + j).as_numbers()
                now[j] = dot([block.entry(i, j, lane) for i in range(n)], after) + own[lane]
                own[lane] = after[j]
        moved = block.pull_back(x, u, exchanged.read(n))
        both = [inside.select(a, 0) + b for a, b in zip(moved, seen[n:], strict=True)]
        gradient.accumulate(both[m:])
        with code.when(args["u_gradient"].given):
            block.rows("u_gradient", m, first).write(0, both[:m])

    at = (*block.at_start(), list(map(code.spread, now.read(n))))
    begun = [code.unpack(v)[0] for v in emit(code, system.initial.reverse(INPUTS, PARAMETERS), *at)]
    with code.when(args["u_gradient"].given):
        args["u_gradient"].accumulate(begun[:m])
    with code.when(args["theta_gradient"].given):
        totals = (sum(code.unpack(gradient[i]), begun[m + i]) for i in range(p))
        args["theta_gradient"].write(list(totals))
