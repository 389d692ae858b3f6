"""The soonest spike of one cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from odesim.control.spiking import Check, Spike
from odesim.errors import SolverError
from odesim.io import write_stimulus
from odesim.models.neurons import Neuron
from odesim.scripts.store.results import store_model
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.spike import light
from odesim.solvers import simulate


def single(cell: Neuron, config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    u_max, dose, horizon = config["u_max"], config["dose"], config["horizon_ms"]
    threshold = cell.threshold if config["threshold"] is None else config["threshold"]
    options = {"horizon_ms": horizon, "threshold": threshold, "seed": config["seed"]}
    about = {"cell": cell.name, "u_max": u_max, "dose_limit": dose, "threshold": threshold}
    try:
        spike, check, method = light.solve(cell, u_max, config["method"], dose=dose, **options)
    except SolverError as error:
        failed: dict[str, Any] = {"outcome": "failed", "spike_time_ms": None, "switch_times_ms": []}
        return about | failed | {"summary": f"The solve failed. {error}", "notes": []}
    if spike.light:
        stimulus = spike.light.sampled(config["dt_ms"])
        write_stimulus(folder.file("stimulus.csv"), stimulus)
    store_model(folder, "cell.yaml", cell)
    folder.write_arrays("curves.npz", light.curves(cell, u_max, dose, spike, check, horizon))
    points = []
    if config["tradeoff"] and (spike.light or dose):
        how = "auto" if config["method"] == "transcription" else config["method"]
        points = light.tradeoff(cell, u_max, how, config["tradeoff"], **options)
    return (about | light.describe(spike, check)) | {
        "summary": _summary(cell.name, spike, horizon, threshold),
        "method": method,
        "tradeoff": points,
        "notes": _notes(cell, check, horizon, threshold),
    }


def _summary(name: str, spike: Spike, horizon: float, threshold: float) -> str:
    if spike.time_ms is None:
        return (
            f"No spike: within {horizon:g} ms, no light that was tried takes the voltage of {name} "
            f"above {spike.peak:.3g}, and the threshold is {threshold:g}. Raise u_max, the dose, "
            "values.g_opsin or horizon_ms."
        )
    count = len(spike.switch_times_ms)
    opening = f"{name} spikes at {spike.time_ms:.5g} ms, with {count} switch{'es' * (count != 1)}."
    if spike.constant_time_ms is None:
        return f"{opening} Constant light causes no spike within {horizon:g} ms."
    later = spike.constant_time_ms - spike.time_ms
    if later < 1e-4 * spike.time_ms:
        return f"{opening} Constant light is as fast."
    percent = float(f"{100 * later / spike.time_ms:.2g}")
    return f"{opening} Constant light takes {later:.3g} ms ({percent:g}%) longer."


def _notes(cell: Neuron, check: Check | None, horizon: float, threshold: float) -> list[str]:
    notes, dt = [], min(0.02, horizon / 100)
    dark = simulate(cell, np.zeros(round(horizon / dt)), dt).detach().numpy() >= threshold
    if dark.any():
        notes.append(f"This neuron spikes in the dark too, at {dark.argmax() * dt:.4g} ms.")
    if check and not check.reproduced:
        again = "no spike" if check.resimulated_ms is None else f"{check.resimulated_ms:.5g} ms"
        notes.append(f"A second simulation gives {again}, so the spike time is not to be trusted.")
    if check and not check.optimal:
        notes.append(
            "This light fails the maximum principle, so a better one exists. Dimmer light often "
            "is, if the opsin saturates: method=transcription looks for it, and needs Ipopt."
        )
    return notes
