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

METHODS = ("switching", "transcription")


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
    _course: Course = field(repr=False)

    @property
    def switch_times_ms(self) -> list[float]:
        """When the light passes through half of u_max, in either direction."""
        if self.light is None:
            return []
        bright = self.light.levels > self._course.u_max / 2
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
    constant = allowed(course, np.array([[0.0, course.horizon]]))[0]
    plain = light_of(course, constant, course.horizon)
    path, _ = course.trace(plain.ends[None], plain.levels, FINE)
    if math.isnan(plain_time := float(path.spike_time)):
        raise SolverError(
            f"{cell.name} diverges under constant light, or needs too many steps. Check its "
            "rates and u_max, or shorten horizon_ms."
        )
    starts, peak = survey(course, constant, path, seed)
    if not starts:
        return Spike(None, None, None, peak, course)
    times = [plain_time]
    if len(starts) > 1 or starts[0] is not constant:
        times = course.run(*arcs(course, stacked(starts), course.horizon), WORKING)[0].tolist()
    if method == "switching":
        edges, _ = min(map(descend, [course] * len(starts), starts, times), key=lambda r: r[1])
        light = light_of(course, edges, course.horizon)
        time = course.spike_time(light)
    else:
        light, time = transcribe(course, light_of(course, starts[0], times[0]), times[0])
    if plain_time <= time:  # where constant light is optimal, rounding must not hide that
        light, time = plain, plain_time
    if not math.isfinite(time):
        raise SolverError(
            f"The best light for {cell.name} only grazes the threshold, and a finer simulation "
            "misses it. Raise u_max or the dose a little."
        )
    light = light.until(time)
    # A last switch this near the spike is rounding.
    if len(light.ends) > 1 and light.ends[-2] > time * (1 - 2e-4) and dose is None:
        light = Light(np.append(light.ends[:-2], time), light.levels[:-1])
    baseline = plain_time if math.isfinite(plain_time) else None
    return Spike(time, light, baseline, course.threshold, course)
