"""Minimal-time problems from a config, and how their results are stored."""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np

from odesim.control.spiking import Check, Spike, check_spike, soonest_spike
from odesim.errors import SolverError
from odesim.models.neurons import Neuron
from odesim.recording import Array
from odesim.scripts.console import say
from odesim.solvers import simulate

_PLOTTED = 800  # samples


def solve(
    cell: Neuron, u_max: float, method: str, **options: Any
) -> tuple[Spike, Check | None, str]:
    """The result, its check, and the method that gave it."""
    first = "switching" if method == "auto" else method
    spike = soonest_spike(cell, u_max, method=first, **options)
    check = check_spike(spike) if spike.light else None
    if method == "auto" and check and not check.optimal and find_spec("cyipopt"):
        try:
            graded = soonest_spike(cell, u_max, method="transcription", **options)
        except SolverError:
            return spike, check, first  # its notes still say that dimming would pay
        if (graded.time_ms or math.inf) < (spike.time_ms or math.inf):
            return graded, check_spike(graded), "transcription"
    return spike, check, first


def describe(spike: Spike, check: Check | None) -> dict[str, Any]:
    """A result, as it stands in result.json."""
    time, constant = spike.time_ms, spike.constant_time_ms
    result: dict[str, Any] = {
        "outcome": "spike" if time else "no_spike",
        "spike_time_ms": time,
        "switch_times_ms": spike.switch_times_ms,
        "constant_light_ms": constant,
        "gain_ms": constant - time if time and constant else None,
        "dose": spike.light.dose if spike.light else None,
        "peak": spike.peak,
        "check": None,
    }
    if check:
        names = "resimulated_ms reproduced sign_agreement gain_left_ms optimal price graded_ms"
        result["check"] = {name: getattr(check, name) for name in names.split()} | {
            "planar_singular_arcs": check.planar_singular_arcs,
            "brackets_at_switches": [
                [float(np.interp(at, check.path.time, column)) for column in check.conditions.T]
                for at in spike.switch_times_ms
            ],
        }
    return result


def curves(
    cell: Neuron, u_max: float, dose: float | None, spike: Spike, check: Check | None, end: float
) -> dict[str, Array]:
    """For plots. The voltage under constant light runs to its spike, or else to `end`."""
    span = spike.constant_time_ms or end
    times = np.linspace(0, span, _PLOTTED + 1)
    given = np.minimum(times * u_max, math.inf if dose is None else dose)
    light = np.append(np.diff(given) / times[1], 0.0)
    voltage = simulate(cell, light, times[1]).detach().numpy()
    arrays = {"constant_time": times, "constant_voltage": voltage}
    if check and spike.light:
        arrays |= {"time": check.path.time, "voltage": check.path.states[:, 0]}
        arrays |= {"conditions": check.conditions}
        arrays |= {"ends": spike.light.ends, "levels": spike.light.levels}
    return arrays


def tradeoff(
    cell: Neuron, u_max: float, method: str, count: int, **options: Any
) -> list[dict[str, float | None]]:
    """Latency against dose, from what the soonest spike needs to near the least that fires."""

    def point(dose: float | None) -> dict[str, float | None]:
        say("Trying any dose." if dose is None else f"Trying a dose of {dose:.3g}.")
        spike = solve(cell, u_max, method, **options | {"dose": dose})[0]
        used = spike.light.dose if spike.light else None
        return {"dose": dose or used, "spike_time_ms": spike.time_ms}

    points = [point(None)]
    fires, fails = points[0]["dose"], None
    for _ in range(count if fires else 0):
        assert fires
        dose = fires / 2.5 if fails is None else math.sqrt(fires * fails)
        try:
            points.append(point(dose))
        except SolverError:  # at the very edge of firing
            break
        fires, fails = (dose, fails) if points[-1]["spike_time_ms"] else (fires, dose)
    return sorted(points, key=lambda each: each["dose"] or 0.0)
