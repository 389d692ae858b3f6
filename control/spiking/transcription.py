"""Direct transcription: Radau collocation with free final time, solved by Ipopt.

The light may take any level on each interval, so nothing presumes that it is on or off.
"""

import math
import time as clock
from functools import lru_cache
from itertools import pairwise

import numpy as np

from odesim.compiler import Pointwise
from odesim.control.ipopt import Program, minimise
from odesim.control.spiking.course import Course
from odesim.control.spiking.light import Light
from odesim.control.spiking.pulses import allowed, light_of, tidied
from odesim.errors import SolverError
from odesim.recording import Array
from odesim.solvers.graph import ZERO, Function, node, variables
from odesim.solvers.system import INPUTS, System

_INTERVALS = (60, 120, 240, 480)
# The mesh is fine enough once a fresh simulation, and the mesh before it, agree with it to this
# share of the spike time.
_AGREEMENT = 1e-4
_MOST_SECONDS = 120
# The dimmest light, as a share of u_max, if rates are not linear in it: uⁿ is too steep at zero.
_DIMMEST = 1e-4
# Radau IIA of order 5, which is L-stable: fitted opsins have rates far above the mesh's.
_NODES = np.array([0.0, (4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
_POWERS = np.vander(_NODES, increasing=True)
#: The slope at each of the three collocation points, from the values at all four nodes.
_SLOPES = (_POWERS[1:, :-1] * np.arange(1, 4)) @ np.linalg.inv(_POWERS)[1:]
_OPTIONS = {"tol": 1e-8, "max_iter": 300, "mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3}


def transcribe(course: Course, light: Light, time: float) -> tuple[Light, float]:
    """The locally best light and its spike time, from a light that spikes at `time`."""
    problem, found = "its mesh is too coarse for this neuron", None
    deadline = clock.monotonic() + _MOST_SECONDS
    for intervals in _INTERVALS:
        mesh = Mesh(course, light, time, intervals)
        options = {**_OPTIONS, "obj_scaling_factor": float(intervals)}
        solution = minimise(mesh.program(), mesh.start, options, deadline)
        if not solution.converged:
            problem = f"Ipopt says: {solution.message}"
            if found or intervals > _INTERVALS[0]:
                break
            continue
        graded, claimed = mesh.read(solution.point.numpy())
        dark = graded.levels < 2 * _DIMMEST * course.u_max
        lights = (_switched(graded, course), Light(graded.ends, graded.levels * ~dark), graded)
        times = [course.spike_time(each) for each in lights]
        # A level between dark and full mostly stands for a switch inside its interval.
        best = next((i for i in (0, 1) if times[i] <= times[2] * (1 + 1e-6)), 2)
        if abs(times[2] - claimed) <= _AGREEMENT * claimed:
            settled = found is not None and found[1] - times[best] <= _AGREEMENT * claimed
            if found is None or times[best] <= found[1] * (1 + 1e-6):
                found = lights[best], times[best]
            if settled:
                break
        if times[best] < time:
            light, time = lights[best], times[best]
    if found is None:
        raise SolverError(f"The transcription failed with up to {intervals} intervals: {problem}.")
    return found


def _switched(light: Light, course: Course) -> Light:
    """On-off light with the same dose in each run of intervals that are neither on nor off."""
    share = light.levels / course.u_max
    kinds = np.where(share < 0.01, 0.0, np.where(share > 0.99, 1.0, 0.5))
    edges = []
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(kinds)) + 1), len(kinds)]):
        start, end = light.starts[first], light.ends[last - 1]
        lit = (end - start) * (share[first:last].mean() if kinds[first] == 0.5 else kinds[first])
        joins_next = last < len(kinds) and kinds[last] == 1 and not (first and kinds[first - 1])
        edges += [end - lit, end] if joins_next else [start, start + lit]
    time = light.ends[-1]
    return light_of(course, allowed(course, tidied(np.array(edges), time)[None])[0], time)


class _Derivatives:
    """Of duration·dynamics at one point, by (states, light, duration), with their sparsity."""

    def __init__(self, system: System) -> None:
        x, u, theta = system.dynamics.arguments
        duration = variables(1)
        point = (*x, *u, *duration)
        moves = Function((point, theta), tuple(f * duration[0] for f in system.dynamics.results))
        weights = variables(len(x))
        pulled = Function(moves.arguments, tuple(moves.reverse(0)(node, point, theta, weights)))
        first, second = (
            {
                (i, j): entry
                for i, row in enumerate(function.jacobian(0))
                for j, entry in enumerate(row)
                if entry is not ZERO and (function is moves or j <= i)
            }
            for function in (moves, pulled)
        )
        self.first_places, self.second_places = (np.array(list(d)).T for d in (first, second))
        self.first = Pointwise(Function((point, theta), (*moves.results, *first.values())))
        self.second = Pointwise(Function((point, weights, theta), tuple(second.values())))


_derivatives = lru_cache(maxsize=64)(_Derivatives)


class Mesh:
    """The variables are the states at every node, each interval's light, and the duration, each
    divided by its size along the first guess."""

    def __init__(self, course: Course, light: Light, time: float, intervals: int) -> None:
        self.course, self.intervals = course, intervals
        self.derivatives = _derivatives(course.system)
        path = course.path(light, min(1.05 * time, course.horizon))
        self.n = n = path.states.shape[1]
        grid = np.append(0.0, (np.arange(intervals)[:, None] + _NODES[1:]).ravel()) / intervals
        states = np.array([np.interp(grid * time, path.time, x) for x in path.states.T]).T
        levels = light.sampled(time / intervals).input[:intervals]
        self.state_sizes = np.abs(states).max(axis=0) + 1e-2
        self.sizes = np.concatenate(
            [np.tile(self.state_sizes, len(grid)), np.full(intervals, course.u_max), [time]]
        )
        self.start = np.concatenate([states.ravel(), levels, [time]]) / self.sizes
        self.lights = states.size + np.arange(intervals)
        point = np.arange(3 * intervals)
        #: For each collocation point, the places of its states, its light and the duration.
        self.places = np.column_stack(
            [
                (point[:, None] + 1) * n + np.arange(n),
                self.lights[point // 3],
                np.full(len(point), len(self.start) - 1),
            ]
        )

    def read(self, z: Array) -> tuple[Light, float]:
        values = z * self.sizes
        ends = values[-1] * np.arange(1, self.intervals + 1) / self.intervals
        return Light(ends, values[self.lights].clip(0, self.course.u_max)), float(values[-1])

    def program(self) -> Program:
        course, n, count, last = self.course, self.n, self.intervals, len(self.start) - 1
        low, high = np.full(last + 1, -np.inf), np.full(last + 1, np.inf)
        low[self.lights] = 0.0 if course.system.dynamics.is_affine(INPUTS) else _DIMMEST
        high[self.lights] = 1.0
        low[last], high[last] = 0.05, 1.5
        low[:n] = high[:n] = self.start[:n]
        final = self.lights[0] - n
        low[final] = high[final] = course.threshold / self.sizes[final]

        point, which, state = np.indices((3 * count, 4, n)).reshape(3, -1)
        linear = _SLOPES[point % 3, which]
        linear_places = point * n + state, (point // 3 * 3 + which) * n + state
        rows, columns = self.derivatives.first_places
        curved_places = (np.arange(3 * count)[:, None] * n + rows), self.places[:, columns]
        # Each equation is in units of its state's size, over one interval.
        weights = -1 / (count * self.state_sizes)
        factors = weights[rows] * self.sizes[curved_places[1]]
        equations = 3 * count * n
        dose_places = np.full(count + 1, equations), np.append(self.lights, last)
        # The last constraint is the dose, as a share of constant light over the first guess.
        most = np.inf if course.dose is None else course.lit_ms / self.sizes[last]

        def constraints(z: Array) -> tuple[Array, Array]:
            found = self.derivatives.first((z * self.sizes)[self.places], course.theta)
            slopes = np.bincount(linear_places[0], linear * z[linear_places[1]])
            mean = z[self.lights].mean()
            return np.append(slopes + (found[:, :n] * weights).ravel(), mean * z[last]), (
                np.concatenate(
                    [linear, (found[:, n:] * factors).ravel(), [z[last] / count] * count, [mean]]
                )
            )

        above, below = (self.places[:, each] for each in self.derivatives.second_places)
        scales = self.sizes[above] * self.sizes[below]

        def hessian(z: Array, multipliers: Array, weight: float) -> Array:
            points = np.hstack(
                [(z * self.sizes)[self.places], multipliers[:-1].reshape(-1, n) * weights]
            )
            found = self.derivatives.second(points, course.theta) * scales
            return np.append(found, np.full(count, multipliers[-1] / count))

        gradient = (np.arange(last + 1) == last).astype(np.float64)
        all_rows, all_columns = (
            np.concatenate([part.ravel() for part in parts])
            for parts in zip(linear_places, curved_places, dose_places, strict=True)
        )
        return Program(
            lambda z: (z[last], gradient),
            (low, high),
            constraints,
            (np.append(np.zeros(equations), -np.inf), np.append(np.zeros(equations), min(most, 2))),
            (all_rows, all_columns),
            hessian,
            (np.append(above, np.full(count, last)), np.append(below, self.lights)),
        )
