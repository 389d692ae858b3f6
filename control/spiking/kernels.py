"""The kernel of a run to the spike, with its costate."""

import math

from odesim.compiler import (
    Arguments,
    Code,
    Floats,
    Ints,
    StepControl,
    Value,
    dot,
    emit,
    kernel,
    larger,
    smaller,
)
from odesim.solvers.graph import Function
from odesim.solvers.steps import step_of
from odesim.solvers.system import STATES, System

#: The most attempted steps in one run.
MOST_STEPS = 20_000
#: A line of the tape holds these, then the states, then the costate.
TIME, STEP, LEVEL, SWITCHING, HEAD = range(5)
_SMALL_STATE = 1e-2  # a smaller state is held to an absolute error


def tape_shape(system: System, lanes: int) -> tuple[int, int, int]:
    """Lanes that were waiting at the limit of steps may still add a line each."""
    return MOST_STEPS + 2 * lanes, HEAD + 2 * system.sizes[0], lanes


def _arguments(system: System, lanes: int) -> Arguments:
    return {
        "ends": Floats("blocks", "arcs", lanes),
        "levels": Floats("blocks", "arcs", lanes),
        "theta": Floats(system.sizes[2]),
        "results": Floats("blocks", 2, lanes, written=True),
        "tape": Floats(*tape_shape(system, lanes), written=True, optional=True),
        "marks": Ints(lambda lengths: lengths["arcs"] + 1, written=True, optional=True),
        **dict.fromkeys(("threshold", "u_max", "tolerance"), float),
    }


@kernel(_arguments)
def run_to_spike(code: Code, system: System) -> None:
    """Its `results` are the spike time, infinite for none and NaN if the run diverged, and the
    highest voltage.

    Given a tape, it records one block's steps and runs back along them. `marks` then holds the
    line at which each arc begins, and the last line.
    """
    args, (n, _, count, _) = code.args, system.sizes
    theta = [code.spread(value) for value in args["theta"].read(count)]
    threshold, tolerance = code.spread(args["threshold"]), code.spread(args["tolerance"])
    step, control = step_of(system.dynamics, "rosenbrock"), StepControl(tolerance, _SMALL_STATE)
    assert step.error
    both = Function(step.state.arguments, step.state.results + step.error.results)
    rise = Function(system.dynamics.arguments, system.dynamics.results[:1])
    tape, zero = args["tape"].as_lanes(), code.constant(0)

    for block in code.range(args["blocks"]):
        ends, levels = (args[k].as_lanes() + block * args["arcs"] for k in ("ends", "levels"))
        now = code.variables(emit(code, system.initial, [zero] * n, [zero], theta))
        # The time, the step to try, and the step that would land on the threshold.
        clock = code.variables([zero, ends[args["arcs"] - 1] * 1e-3, code.constant(math.inf)])
        # The spike time, the highest voltage, and dV/dt at the spike.
        found = code.variables([code.constant(math.inf), now[0], code.constant(1)])
        lines = code.variables([code.index(0)])
        for arc in code.range(args["arcs"]):
            end, u = ends[arc], levels[arc]
            with code.when(args["tape"].given):
                args["marks"][arc] = lines[0]

            with code.as_long_as(lambda: _running(clock[0], end, found[0]).any()):  # noqa: B023
                x, (t, next_step, landing) = now.read(n), clock.read(3)
                active = _running(t, end, found[0])
                reaches = control.reaches(next_step, end - t) & (landing >= end - t)
                h = active.select(reaches.select(end - t, smaller(next_step, landing)), next_step)
                results = emit(code, both, x, [u], theta, [h])
                after = results[:n]
                error = control.squared_error(x, after, results[n:])
                before, slope = (emit(code, rise, at, [u], theta)[0] for at in (x, after))
                excess = after[0] - threshold
                # What is left of the way is taken on the tangent, with an error of its square.
                near = abs(excess) <= slope * next_step * tolerance.sqrt() * 0.1
                sound = active & (error <= 1)
                arrives, passes = sound & near, sound & ~near & (excess > 0)
                taken = sound & ~passes
                with code.when(args["tape"].given):
                    (tape + lines[0] * (HEAD + 2 * n)).write([t, taken.select(h, -h), u, zero, *x])
                lines[0] += 1
                fitting = control.next_step(error, h, next_step)
                share = _crossing(x[0] - threshold, before * h, excess, slope * h)
                now.write(list(map(taken.select, after, x)))
                clock[0] = taken.select(reaches.select(end, t + h), t)
                clock[1] = active.select(fitting, next_step)
                clock[2] = passes.select(h * share, math.inf)
                shortest = (lines[0] < MOST_STEPS).select(end * 1e-15, math.inf)
                lost = active & ~(fitting > shortest)
                found[0] = arrives.select(t + h - excess / slope, lost.select(math.nan, found[0]))
                found[1] = larger(now[0], found[1])
                found[2] = arrives.select(slope, found[2])
        (args["results"].as_lanes() + block * 2).write(found.read(2))
        with code.when(args["tape"].given):
            args["marks"][args["arcs"]] = lines[0]
            last = [clock[0], code.constant(-1), zero, zero, *now.read(n)]
            (tape + lines[0] * (HEAD + 2 * n)).write(last)
            _run_back(code, system, theta, lines[0] + 1, 1 / found[2])


def _running(time: Value, end: Value, spike: Value) -> Value:
    return (time < end) & spike.compare("==", math.inf)


def _run_back(code: Code, system: System, theta: list[Value], lines: Value, end: Value) -> None:
    """The costate is −d(spike time)/d(state). The switching function is the time gained for each
    ms of full light in place of darkness."""
    n, zero = system.sizes[0], code.constant(0)
    reverse = step_of(system.dynamics, "rosenbrock").state.reverse(STATES)
    costate = code.variables([end] + [zero] * (n - 1))
    for index in code.backwards(lines):
        line = code.args["tape"].as_lanes() + index * (HEAD + 2 * n)
        h, x, later = line[STEP], (line + HEAD).read(n), costate.read(n)
        pulled = emit(code, reverse, x, [line[LEVEL]], theta, [abs(h)], later)
        costate.write(list(map((h > 0).select, pulled, later)))
        lit, dark = (
            emit(code, system.dynamics, x, [u], theta)
            for u in (code.spread(code.args["u_max"]), zero)
        )
        line[SWITCHING] = dot(costate.read(n), [a - b for a, b in zip(lit, dark, strict=True)])
        (line + HEAD + n).write(costate.read(n))


def _crossing(y0: Value, d0: Value, y1: Value, d1: Value) -> Value:
    """Where in (0, 1) the cubic with these values and slopes at its ends is zero."""
    secant = y0 / (y0 - y1)
    square, cube = 3 * (y1 - y0) - 2 * d0 - d1, 2 * (y0 - y1) + d0 + d1
    s = secant
    for _ in range(3):
        s = s - (y0 + s * (d0 + s * (square + s * cube))) / (d0 + s * (2 * square + 3 * s * cube))
    return ((s > 0) & (s < 1)).select(s, secant)
