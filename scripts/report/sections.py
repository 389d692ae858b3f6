"""Parts that several pages share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from odesim.recording import Array
from odesim.scripts.report.blocks import Block, Figure, Heading, Table, Text, cell, quantity, titled
from odesim.scripts.report.traces import TracePlot
from odesim.scripts.run_folder import RunFolder

MAX_FIGURES = 200


def read_predictions(folder: RunFolder, name: str) -> dict[str, Array]:
    arrays = folder.read_arrays(f"predictions/{name}.npz")
    return dict(zip(arrays["models"].tolist(), arrays["output"], strict=True))


def read_bands(folder: RunFolder, name: str) -> dict[str, Array]:
    """The half-widths about those predictions, where they were stored."""
    arrays = folder.read_arrays(f"predictions/{name}.npz")
    return dict(zip(arrays["models"].tolist(), arrays.get("band", ()), strict=False))


def recording_figures(
    folder: RunFolder, names: list[str], labels: Sequence[tuple[str, str]]
) -> Iterator[Block]:
    """Each stored recording under its stored predictions, with a title and a caption."""
    plot = TracePlot(names, buckets=500 if len(labels) <= 20 else 200)
    for number, (title, caption) in enumerate(labels[:MAX_FIGURES], 1):
        traces = read_predictions(folder, f"{number:03d}"), read_bands(folder, f"{number:03d}")
        svg = plot.draw(folder.read_recording(number), *traces)
        yield Figure(svg, title, caption)
    if len(labels) > MAX_FIGURES:
        yield Text(f"These are the first {MAX_FIGURES} of {len(labels)} recordings.")


def errors_caption(errors: Mapping[str, float | None], unit: str) -> str:
    return "; ".join(f"{name} {quantity(error, unit)}" for name, error in errors.items())


def parameter_tables(fits: Mapping[str, Mapping[str, Any]], unit: str) -> Iterator[Block]:
    """The parameters of each model, as `results.describe_fit` stored them."""
    yield Heading(
        "Parameters",
        "Fitted values. Rates are per ms. An interval holds only if the model is right. Do not "
        "quote a value that is not identified.",
    )
    for name, fit in fits.items():
        if known := fit.get("uncertainty"):
            yield Text(f"{name}: {known['statement']} The noise is taken from {known['source']}.")
    for name, fit in fits.items():
        yield _parameter_table(name, fit, unit)


def _parameter_table(name: str, fit: Mapping[str, Any], unit: str) -> Table:
    known = fit.get("uncertainty", {})
    intervals = known.get("intervals", {}) | known.get("combinations", {})
    notes = dict.fromkeys(known.get("unidentified", ()), "not identified")
    for key, flag in fit["flags"].items():
        notes[key] = flag if "bound" in flag else notes.get(key, flag)
    notes |= dict.fromkeys(fit["fixed"], "fixed")

    def interval(key: str) -> str:
        return " to ".join(cell(float(end)) for end in intervals.get(key, ()))

    rows = [[k, value, interval(k), notes.pop(k, "")] for k, value in fit["parameters"].items()]
    for key, (low, high) in known.get("combinations", {}).items():
        rows.append([key, math.copysign(math.sqrt(low * high), low), interval(key), ""])
    if fit["delay_ms"]:
        rows.append(["delay (ms)", fit["delay_ms"], "", notes.pop("delay", "")])
    if fit["offset"]:
        rows.append([titled("offset", unit), fit["offset"], "", notes.pop("offset", "")])
    if any(gain != 1 for gain in fit["gains"]):
        gains = ", ".join(cell(gain, 3) for gain in fit["gains"])
        rows.append(["gains", "", "", f"by recording: {gains}"])
    rows += [[key, "", "", note] for key, note in notes.items()]
    columns = ["Parameter", "Value", f"{known.get('level', 0):.0%} interval", "Note"]
    used = [i for i in range(len(columns)) if i < 2 or any(row[i] for row in rows)]
    return Table([columns[i] for i in used], [[row[i] for i in used] for row in rows], name)
