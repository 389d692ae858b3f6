"""The switching-time method: Newton steps on the edges of on-off light.

The switching function gives the gradient at the edges, and shows where a pulse or a gap is missing.
"""

import math

import numpy as np

from odesim.control.spiking.course import WORKING, Course, Path
from odesim.control.spiking.pulses import allowed, arcs, stacked, tidied
from odesim.recording import Array

MOST_PULSES = 16
_MOST_ITERATIONS = 60
_NEGLIGIBLE = 1e-6  # of the spike time
_NUDGE = 1e-4  # of the spike time, for the Hessian's differences
_NEWTON_LENGTHS = np.array([[1.0], [0.5], [0.15], [0.03]])
_FLIP_DEPTHS = (0.0, 0.5, 0.9, 0.99)


def descend(
    course: Course, edges: Array, time: float, known: Path | None = None
) -> tuple[Array, float]:
    """The locally best edges and their spike time, from a light that spikes at about `time`.
    `known` is that light's path, if the caller has it."""
    best_so_far = edges, time
    for _ in range(_MOST_ITERATIONS):
        end = min(1.05 * time, course.horizon)
        edges = tidied(edges, end)
        free = np.flatnonzero((edges > 0) & (edges < time))
        if known and not len(free):
            path, gradient, hessian = known, np.zeros(0), np.zeros((0, 0))
        else:
            path, gradient, hessian = _derivatives(course, edges, free, time, end)
        known = None
        if not math.isfinite(time := path.spike_time):
            return best_so_far
        best_so_far = edges, time
        price = _price(course, path, edges)
        times, wrong = _wrongness(path, edges, price)
        # To first order, no light can gain more than this.
        possible = (np.maximum(wrong, 0) @ (times[1] - times[0])).sum() / 2
        if possible < _NEGLIGIBLE * time:
            if len(edges) == 2 and not price and possible:
                # The gain is below the solver's error, but the switch is where it is.
                last = allowed(course, _flipped(edges, times, wrong, end)[None])[0]
                edges = last if len(last) == 2 else edges
            break
        step = np.zeros(len(edges))
        step[free] = _newton(gradient, hessian, _signs(edges)[free] if price else None, time)
        trials = list(edges + _NEWTON_LENGTHS * step)
        # Where Newton's step takes most of what is possible, no pulse is missing.
        for depth in _FLIP_DEPTHS[: 1 if -gradient @ step[free] > possible / 2 else None]:
            flipped = _flipped(edges, times, wrong - depth * wrong.max(), end)
            if len(flipped) <= 2 * MOST_PULSES:
                if price:  # whatever dose it frees goes to the last pulse
                    flipped[-1] += course.lit_ms
                trials.append(flipped)
        rows = allowed(course, stacked(trials))
        found, _ = course.run(*arcs(course, rows, end), WORKING)
        best = np.argmin(np.where(found < time, found, math.inf))
        if not found[best] < time:
            break
        edges, gain, time = rows[best], time - found[best], found[best]
        if gain < _NEGLIGIBLE * time / 10:
            break
    return edges, time


def _signs(edges: Array) -> Array:
    """How the time in the light changes with each edge."""
    return np.arange(len(edges), dtype=np.float64) % 2 * 2 - 1


def _derivatives(
    course: Course, edges: Array, free: np.ndarray, time: float, end: float
) -> tuple[Path, Array, Array]:
    """The path, and the spike time's gradient and Hessian for the edges `free`."""
    room = np.append(edges, end)[free + 1] - edges[free]
    nudges = np.minimum(_NUDGE * time, room / 2)
    rows = edges[None].repeat(len(free) + 1, axis=0)
    rows[np.arange(1, len(rows)), free] += nudges
    traced = [
        course.trace(*arcs(course, rows[first : first + course.lanes], end), WORKING)
        for first in range(0, len(rows), course.lanes)
    ]
    gradients = -(np.concatenate([at_ends for _, at_ends in traced])[:, :-1] * _signs(edges))
    gradients = gradients[:, free]
    half = (gradients[1:] - gradients[0]) / (2 * nudges[:, None])
    hessian = half + half.T
    return traced[0][0], gradients[0], np.where(np.isfinite(hessian), hessian, 0)


def _newton(gradient: Array, hessian: Array, spending: Array | None, time: float) -> Array:
    """A descending step. With `spending`, it keeps the dose as it is."""
    if not gradient.any():
        return gradient
    if spending is not None:
        along = np.eye(len(gradient)) - np.outer(spending, spending) / len(gradient)
        gradient, hessian = along @ gradient, along @ hessian @ along
    curvatures, directions = np.linalg.eigh(hessian)
    slopes = gradient @ directions
    least = np.abs(slopes) / (0.2 * time) + 1e-9 / time
    return -directions @ (slopes / np.maximum(np.abs(curvatures), least))


def _price(course: Course, path: Path, edges: Array) -> float:
    """The multiplier of the dose: what one more ms of light would gain."""
    if course.dose is None or _signs(edges) @ edges < course.lit_ms * (1 - 1e-9):
        return 0.0
    # The best place for the allowed light is where the switching function is highest.
    grid = np.union1d(path.time, np.linspace(0, path.time[-1], 2000))
    values = np.interp((grid[1:] + grid[:-1]) / 2, path.time, path.switching)
    order = np.argsort(-values)
    lengths = np.diff(grid)[order]
    return max(float(np.interp(course.lit_ms, lengths.cumsum() - lengths / 2, values[order])), 0.0)


def _wrongness(path: Path, edges: Array, price: float) -> tuple[Array, Array]:
    """At the start and the end of each step: the time, and the gain from flipping the light."""
    times = np.array([path.time[:-1], path.time[1:]])
    lit = np.searchsorted(edges, times[0], side="right") % 2
    return times, (np.array([path.switching[:-1], path.switching[1:]]) - price) * (1 - 2 * lit)


def _flipped(edges: Array, times: Array, wrong: Array, end: float) -> Array:
    """The light, flipped wherever `wrong` is positive."""
    flips = edges.tolist()
    steps = np.flatnonzero(wrong.max(axis=0) > 0)
    for start, stop, first, last in np.concatenate([times, wrong])[:, steps].T.tolist():
        zero = start + (stop - start) * first / (first - last) if first * last < 0 else None
        if stop == times[1, -1]:
            stop = end  # past the spike, so that no sliver is left before it
        flips += [zero or start if first < 0 else start, zero or stop if last < 0 else stop]
    return tidied(np.sort(flips), end)
