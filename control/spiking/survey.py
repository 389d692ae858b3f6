"""The global search for on-off lights that cause a spike, from which both methods start."""

import math

import numpy as np

from odesim.control.spiking.course import ROUGH, WORKING, Course, Path
from odesim.control.spiking.pulses import allowed, arcs, tidied
from odesim.recording import Array

_FIRST_LIGHTS, _FIRST_PULSES = 24, 2
_POPULATION, _PULSES, _PARENTS, _GENERATIONS = 256, 8, 24, 24
_STARTS = 6


def survey(
    course: Course, constant: Array, path: Path, seed: int
) -> tuple[list[tuple[Array, float]], float]:
    """Lights and their spike times, best first, and the highest voltage that any light reached.

    `constant` is constant light, and `path` its run. It is the only start if it drives the voltage
    straight to the threshold, and a handful of random lights do no better. Otherwise the neuron
    may reward timing, and a population evolves: toward a higher peak while it has no spike, and
    then toward an earlier one.
    """
    random, time, voltage = np.random.default_rng(seed), path.spike_time, path.states[:, 0]
    sag = (np.maximum.accumulate(voltage) - voltage).max()
    if math.isfinite(time) and sag < 1e-3 * (course.threshold - voltage[0]):
        edges = np.sort(random.uniform(-0.2, 1.0, (_FIRST_LIGHTS, 2 * _FIRST_PULSES)), axis=1)
        times, _ = course.run(*arcs(course, allowed(course, edges * time), time), ROUGH)
        if not (times < time * (1 - 3 * ROUGH)).any():
            return [(constant, time)], course.threshold
    end = min(time * 1.01, course.horizon)
    edges = _first_generation(random, end)
    edges[0], edges[0, :2] = end, np.minimum(constant, end)
    kept, scores, finds = edges[:0], np.zeros(0), []
    for generation in range(_GENERATIONS):
        edges = allowed(course, edges)
        times, peaks = course.run(*arcs(course, edges, end), ROUGH / 10)
        new = np.where(times < math.inf, times, course.horizon + course.threshold - peaks)
        kept, scores = np.concatenate([kept, edges]), np.append(scores, new)
        order = np.argsort(scores)[:_PARENTS]
        kept, scores = kept[order], scores[order]
        if scores[0] < course.horizon:
            end = min(end, 1.2 * scores[0])
            # The leaders of early generations may lie in other valleys than the last one's.
            finds += list(kept[: 1 if generation else 3][::-1])
        edges = _offspring(random, kept, end)
    starts = [(constant, time)] if math.isfinite(time) else []
    if finds:
        rows = np.array(finds[:3] + finds[3:][:: -_GENERATIONS // 3][:3])
        times, _ = course.run(*arcs(course, rows, course.horizon), WORKING)
        ranked = [i for i in np.argsort(times)[:_STARTS] if times[i] < math.inf]
        starts = sorted(
            [(tidied(rows[i], 1.05 * times[i]), times[i]) for i in ranked] + starts,
            key=lambda start: start[1],
        )
    return starts, course.threshold - max(scores[0] - course.horizon, 0.0)


def _first_generation(random: np.random.Generator, end: float) -> Array:
    """Half are regular trains, which find a resonance, and half are irregular. Their spans run
    over two decades, since the neuron's time scale is not known."""
    count = 4 * _POPULATION
    span = end * 10 ** random.uniform(-2, 0.3, (count, 1))
    irregular = np.sort(random.uniform(-0.1, 1, (count, 2 * _PULSES)), axis=1)
    index = np.arange(2 * _PULSES)
    regular = (index // 2 + index % 2 * random.uniform(0.1, 0.9, (count, 1))) / _PULSES
    edges = span * np.where(np.arange(count)[:, None] % 2, regular, irregular)
    unused = index >= 2 * random.integers(1, _PULSES + 1, (count, 1))
    return np.minimum(np.where(unused, end, edges), end)


def _offspring(random: np.random.Generator, parents: Array, end: float) -> Array:
    """Each has some of its pulses and gaps stretched, and some have one pulse placed anew."""
    edges = np.minimum(parents[random.integers(len(parents), size=_POPULATION)], end)
    lengths = np.diff(edges, axis=1, prepend=0.0)
    size = 10 ** random.uniform(-2, 0, (_POPULATION, 1))
    moves = size * random.standard_normal(edges.shape) * (random.random(edges.shape) < 0.4)
    edges = np.maximum(lengths + moves * (lengths + 0.01 * end), 0).cumsum(axis=1)
    rows = np.arange(_POPULATION // 4)
    place = 2 * random.integers(_PULSES, size=len(rows))
    edges[rows, place] = random.uniform(0, end, len(rows))
    edges[rows, place + 1] = edges[rows, place] + 0.3 * end * size[rows, 0]
    return np.minimum(np.sort(edges, axis=1), end)
