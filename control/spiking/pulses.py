"""On-off light as its edges: on, off, on, off and so on, in ms. Rows are separate lights."""

import numpy as np

from odesim.control.spiking.course import Course
from odesim.control.spiking.light import Light
from odesim.recording import Array


def arcs(course: Course, edges: Array, end: float) -> tuple[Array, Array]:
    """The ends and levels that `Course.run` takes, for runs that stop at `end`."""
    ends = np.full((len(edges), edges.shape[1] + 1), end)
    np.minimum(edges, end, out=ends[:, :-1])
    levels = np.zeros(ends.shape[1])
    levels[1::2] = course.u_max
    return ends, levels


def light_of(course: Course, edges: Array, end: float) -> Light:
    ends, levels = arcs(course, edges[None], end)
    return Light(ends[0], levels).until(end)


def allowed(course: Course, edges: Array) -> Array:
    """In order, and cut off when the dose is spent."""
    edges = np.maximum.accumulate(np.maximum(edges, 0.0), axis=1)
    if course.dose is not None:
        spent = np.minimum((edges[:, 1::2] - edges[:, ::2]).cumsum(axis=1), course.lit_ms)
        edges[:, 1::2] = edges[:, ::2] + np.diff(spent, axis=1, prepend=0.0)
    return edges


def tidied(edges: Array, end: float) -> Array:
    """One light up to `end`, without pulses or gaps that have shrunk to nothing."""
    kept: list[float] = []
    for edge in np.minimum(edges, end).tolist():
        if kept and edge - kept[-1] <= 1e-9 * end:
            kept.pop()
        else:
            kept.append(edge)
    return np.array(kept or [0.0, 0.0])


def stacked(lights: list[Array]) -> Array:
    """Rows of one length, filled with empty pulses."""
    rows = np.empty((len(lights), max(map(len, lights))))
    for row, edges in zip(rows, lights, strict=True):
        row[: len(edges)], row[len(edges) :] = edges, edges[-1]
    return rows
