"""Predictive control of a neuron, beside simpler controllers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from odesim.recording import Array
from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, Text, plots
from odesim.scripts.report.blocks import quantity
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.forecast.page import DISTANCES, claim_blocks, draw

# Each controller keeps its colour from run to run.
_NAMES = {
    "mpc": "MPC",
    "open_loop": "Open loop",
    "proportional": "Proportional, tuned",
    "pulses": "Pulses, tuned",
    "proportional_fixed": "Proportional, fixed",
    "adaptive": "Adaptive MPC",
}
_ERRORS = {
    "mse": "Mean squared error (mV²)",
    "isi_distance": "ISI-distance",
    "spike_distance": "SPIKE-distance",
}
_CLOSE_UP_MS = 8.0


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    controllers, dt, drift = result["controllers"], result["dt_ms"], result["drift"]
    facts = {
        "Trials": result["trials"],
        "Forecaster": f"{result['forecaster'].upper()}, {result['units']} units",
        "Time to plan, median": quantity(result["step_us"]["median"], "µs"),
        "99th percentile": quantity(result["step_us"]["p99"], "µs"),
        "Time between samples": quantity(1000 * dt, "µs"),
    }
    if drift["by"]:
        facts["Drift"] = f"{drift['parameter']} {drift['by']:+.0%}"
    aim = "a spike train" if result["target"] == "spikes" else f"a trace of {result['target']}"
    title = f"Predictive control: {result['neuron']} follows {aim}"
    yield Headline(title, result["summary"], facts)
    yield Notes(result["notes"])
    yield from claim_blocks(result["claims"])

    yield Heading("Errors", "Every controller meets the same targets and the same noise.")
    yield Table(
        ["Controller", *_ERRORS.values(), "Spikes met", "Extra spikes"],
        [
            [_NAMES[name], *(c[key] for key in _ERRORS), c["spikes_met"], c["extra_spikes"]]
            for name, c in controllers.items()
        ],
    )
    yield Text(
        f"The targets hold {controllers['mpc']['target_spikes']} spikes. One is met by a spike "
        f"within 1 ms, and every other spike is extra. {DISTANCES}",
    )
    yield Figure(_spread(controllers), "Each trial's errors", "Bars mark the means.", wide=True)
    yield Heading("Current spent", "In µA/cm². The baselines were tuned on separate trials.")
    keys = ("current_rms", "current_mean_abs", "current_peak")
    yield Table(
        ["Controller", "RMS", "Mean size", "Peak", "Setting"],
        [[_NAMES[n], *(c[key] for key in keys), _setting(c)] for n, c in controllers.items()],
    )
    yield Heading("The first trial", "The target is grey. On the right, its highest spike.")
    traces = folder.read_arrays("traces.npz")
    for name in controllers:
        yield Figure(_trial(name, traces[name], traces["target"], dt), _NAMES[name], wide=True)


def _setting(controller: dict[str, Any]) -> str:
    if "gain" in controller:
        ahead = f", aiming {controller['lead_ms']:.1f} ms ahead" * bool(controller["lead_ms"])
        return f"gain {controller['gain']:g}{ahead}"
    if "height" in controller:
        return (
            f"{controller['height']:g} for 2 ms, from {controller['lead_ms']:g} ms before a spike"
        )
    return f"{controller['failures']} failed steps" if "failures" in controller else "replayed"


def _colour(name: str) -> str:
    return plots.colour(list(_NAMES).index(name))


def _spread(controllers: dict[str, Any]) -> str:
    with plots.style():
        figure = plots.canvas(plots.WIDE, 0.8 + 0.4 * len(controllers))
        panels = figure.subplots(1, 3, sharey=True)
        for axes, (key, label) in zip(panels, _ERRORS.items(), strict=True):
            for row, (name, controller) in enumerate(controllers.items()):
                values = controller["trials"][key]
                rows = row + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
                axes.plot(values, rows, ".", color=_colour(name), alpha=0.6, markersize=4)
                axes.plot([controller[key]] * 2, [row - 0.35, row + 0.35], color=plots.INK)
            axes.set_xlabel(label)
        plots.log_scale(panels[0].xaxis)
        panels[0].set_yticks(range(len(controllers)), [_NAMES[name] for name in controllers])
        panels[0].invert_yaxis()
        return plots.picture(figure)


def _trial(name: str, trace: Array, target: Array, dt: float) -> str:
    start = max(0, int(target.argmax()) - round(0.4 * _CLOSE_UP_MS / dt))
    parts = slice(0, None), slice(start, start + round(_CLOSE_UP_MS / dt))
    with plots.style():
        figure = plots.canvas(plots.WIDE, 2.7)
        ratios: dict[str, Any] = {"height_ratios": (2, 1), "width_ratios": (4, 1)}
        panels = figure.subplots(2, 2, sharex="col", sharey="row", **ratios)
        for (voltage, current), part in zip(panels.T, parts, strict=True):
            draw(voltage, target[part], dt, part.start, color=plots.DATA, linewidth=2)
            line = {"color": _colour(name), "linewidth": 0.8}
            draw(voltage, trace[0, part], dt, part.start, **line)
            draw(current, trace[1, part], dt, part.start, drawstyle="steps-post", **line)
            current.set_xlabel("Time (ms)")
        panels[0, 0].set_ylabel("Voltage (mV)")
        panels[1, 0].set_ylabel("Current\n(µA/cm²)")
        figure.align_ylabels()
        return plots.picture(figure)
