"""The light that makes a neuron spike soonest."""

import math
from dataclasses import dataclass, field

import numpy as np

from odesim.control.spiking.course import FINE, WORKING, Course
from odesim.control.spiking.light import Light
from odesim.control.spiking.pulses import allowed, arcs, light_of, stacked
from odesim.control.spiking.survey import survey
from odesim.control.spiking.switching import descend
from odesim.control.spiking.transcription import transcribe
from odesim.errors import SolverError, check_choice, check_number
from odesim.models.neurons import Neuron
from odesim.solvers.system import INPUTS

METHODS = ("switching", "transcription")
_DIMMINGS = (3, 10, 30, 100, 1000)


@dataclass(frozen=True, eq=False)
class Spike:
    """
    Attributes:
        time_ms: Of the spike. None if no light that was tried causes one within the horizon.
        light: The best light, up to the spike. None without a spike.
        constant_time_ms: Under full light, until any dose is spent. None without a spike.
        peak: The highest voltage that any light reached, which is the threshold if it spikes.
    """

    time_ms: float | None
    light: Light | None
    constant_time_ms: float | None
    peak: float
    course: Course = field(repr=False)

    @property
    def switch_times_ms(self) -> list[float]:
        """When the light passes through half of its highest level, in either direction."""
        if self.light is None:
            return []
        bright = self.light.levels > self.light.levels.max() / 2
        return self.light.ends[:-1][bright[1:] != bright[:-1]].tolist()


def soonest_spike(
    cell: Neuron,
    u_max: float,
    *,
    method: str = "switching",
    dose: float | None = None,
    horizon_ms: float = 200.0,
    threshold: float | None = None,
    seed: int = 0,
) -> Spike:
    """For a neuron with an opsin, and light from 0 to `u_max`. A failed solve is a SolverError.

    Args:
        method: "switching" moves the edges of on-off light, and needs no Ipopt. "transcription"
            lets Ipopt choose any level at any time.
        dose: The most that the light may add up to, in its unit times ms.
        horizon_ms: How long to wait for a spike.
        threshold: The voltage that counts as a spike, in place of the neuron's own.
        seed: Of the search for starts.
    """
    check_choice("method", method, METHODS)
    check_number("seed", seed, at_least=0, whole=True)
    level = getattr(cell, "threshold", 0.0) if threshold is None else threshold
    course = Course(cell, u_max, dose, horizon_ms, level)
    spike = _optimum(course, method, seed)
    if spike.light or dose is None or course.system.dynamics.is_affine(INPUTS):
        return spike
    # An opsin that saturates wastes bright light, so the same dose may fire it when dimmed.
    dimmed = [
        _optimum(Course(cell, u_max / factor, dose, horizon_ms, level), "switching", seed)
        for factor in _DIMMINGS
    ]
    best = min([spike, *dimmed], key=lambda each: (each.time_ms or math.inf, -each.peak))
    light, time = best.light, best.time_ms
    if light and time and method == "transcription":
        light, time = transcribe(course, light, time)
        light = light.until(time)
    return Spike(time, light, None, best.peak, course)


def _optimum(course: Course, method: str, seed: int) -> Spike:
    cell, dose = course.cell, course.dose
    constant = allowed(course, np.array([[0.0, course.horizon]]))[0]
    path, _ = course.trace(*arcs(course, constant[None], course.horizon), WORKING)
    if math.isnan(path.spike_time):
        raise SolverError(
            f"{cell.name} diverges under constant light, or needs too many steps. Check its "
            "rates and u_max, or shorten horizon_ms."
        )
    starts, peak = survey(course, constant, path, seed)
    if not starts:
        return Spike(None, None, None, peak, course)
    if method == "switching":
        ends = [descend(course, e, t, path if e is constant else None) for e, t in starts]
        best = min(ends, key=lambda end: end[1])[0]
        (time, plain_time), _ = course.run(
            *arcs(course, stacked([best, constant]), course.horizon), FINE
        )
    else:
        light, time = transcribe(
            course, light_of(course, starts[0][0], course.horizon), starts[0][1]
        )
        plain_time = course.spike_time(light_of(course, constant, course.horizon))
    if math.isfinite(plain_time) and not time < plain_time:
        # Where constant light is optimal, rounding must not hide that.
        light, time = light_of(course, constant, plain_time), plain_time
    elif not math.isfinite(time):
        raise SolverError(
            f"The best light for {cell.name} only grazes the threshold, and a finer simulation "
            "misses it. Raise u_max or the dose a little."
        )
    else:
        light = light_of(course, best, time) if method == "switching" else light.until(time)
    # A last switch this near the spike is rounding.
    if len(light.ends) > 1 and light.ends[-2] > time * (1 - 2e-4) and dose is None:
        light = Light(np.append(light.ends[:-2], time), light.levels[:-1])
    baseline = float(plain_time) if math.isfinite(plain_time) else None
    return Spike(float(time), light, baseline, course.threshold, course)
