"""A forecaster, scored on held-out data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from odesim.recording import Array
from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, Text, plots
from odesim.scripts.report.blocks import quantity, titled
from odesim.scripts.store.run_folder import RunFolder

DISTANCES = (
    "The ISI-distance compares the intervals between spikes, and the SPIKE-distance their times. "
    "Both are 0 for the same train, and 1 at most."
)


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    dt, held_out = result["dt_ms"], result["held_out"]
    facts = {
        "Forecaster": f"{result['forecaster'].upper()}, {result['units']} units",
        "Embedding dimension": result["dimension"],
        "Sample step": quantity(dt, "ms"),
        "Held out": quantity(held_out["samples"] * dt / 1000, "s"),
    }
    tone: Any = "bad" if result["mse"] is None else "neutral"
    stored = (folder.path / "forecaster.json").exists()
    advice = "The forecaster is forecaster.json. With saved=, it forecasts other recordings."
    title = f"Forecast of {result['source']}"
    yield Headline(title, result["summary"], facts, tone, advice * stored)
    yield Notes(result["notes"])
    yield from claim_blocks(result.get("claims", []))

    yield Heading(
        "Running free", "From the first few samples on, the forecast sees only the current."
    )
    rivals = {
        "Forecaster": result,
        "The voltage stays as it is": result["persistence"],
        "The true neuron, without its noise": result.get("true_neuron"),
    }
    keys = ("mse", "isi_distance", "spike_distance", "spikes")
    yield Table(
        ["Forecast", "Mean squared error (mV²)", "ISI-distance", "SPIKE-distance", "Spikes"],
        [[name, *(errors[key] for key in keys)] for name, errors in rivals.items() if errors],
    )
    yield Text(
        f"The cell fired {held_out['spikes']} spikes, and its voltage has a variance of "
        f"{quantity(held_out['variance'], 'mV²')}. A mistimed spike costs more squared error than "
        f"none at all, so read the distances too. {DISTANCES}",
    )
    for name, trace in folder.read_arrays("traces.npz").items():
        picture = _trace(trace, dt, result["current_unit"])
        yield Figure(picture, f"Held-out stretch {int(name)}", wide=True)
    yield Heading("By horizon", "The forecast starts afresh from the recorded voltage this often.")
    yield Table(
        ["Horizon (ms)", "Forecaster (mV²)", "The voltage stays as it is (mV²)"],
        [[row["ms"], row["mse"], row["persistence_mse"]] for row in result["horizons"]],
        "Mean squared errors. A dash marks a forecast that diverged.",
    )


def claim_blocks(claims: list[dict[str, Any]]) -> Iterator[Block]:
    if claims:
        lead = "Fehrman and Meliza (2024) give no error values, so the readings are ours."
        yield Heading("The paper's claims", lead)
        rows = [[c["claim"], c["reading"], c["found"], c["holds"]] for c in claims]
        yield Table(["Claim", "Read as", "Found", "Holds"], rows)


def draw(axes: Any, values: Array, dt: float, start: int = 0, **style: Any) -> None:
    """A trace, thinned so that no spike is lost."""
    at = plots.thin(np.nan_to_num(values), 700)
    axes.plot((start + at) * dt, values[at], **style)


def _trace(trace: Array, dt: float, unit: str) -> str:
    with plots.style():
        figure = plots.canvas(plots.WIDE, 3.9)
        voltage, current = figure.subplots(2, sharex=True, height_ratios=(2.5, 1))
        draw(voltage, trace[1], dt, color=plots.DATA, linewidth=1.4)
        draw(voltage, trace[2], dt, color=plots.colour(0), linewidth=0.8)
        draw(current, trace[0], dt, color=plots.INK, linewidth=0.7)
        voltage.set_ylabel("Voltage (mV)")
        current.set(xlabel="Time (ms)", ylabel=titled("Current", unit))
        plots.legend(figure, list(voltage.lines), ["cell", "forecast"])
        figure.align_ylabels()
        return plots.picture(figure)
