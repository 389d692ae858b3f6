"""Parts that several pages share."""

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


def recording_figures(
    folder: RunFolder, names: list[str], labels: Sequence[tuple[str, str]]
) -> Iterator[Block]:
    """Each stored recording under its stored predictions, with a title and a caption."""
    plot = TracePlot(names, buckets=500 if len(labels) <= 20 else 200)
    for number, (title, caption) in enumerate(labels[:MAX_FIGURES], 1):
        svg = plot.draw(folder.read_recording(number), read_predictions(folder, f"{number:03d}"))
        yield Figure(svg, title, caption)
    if len(labels) > MAX_FIGURES:
        yield Text(f"These are the first {MAX_FIGURES} of {len(labels)} recordings.")


def errors_caption(errors: Mapping[str, float | None], unit: str) -> str:
    return "; ".join(f"{name} {quantity(error, unit)}" for name, error in errors.items())


def parameter_tables(fits: Mapping[str, Mapping[str, Any]], unit: str) -> Iterator[Block]:
    """The parameters of each model, as `results.describe_fit` stored them."""
    flagged = any(fit["flags"] for fit in fits.values())
    advice = " The data do not pin down a flagged value, so do not quote it." * flagged
    yield Heading("Parameters", f"Fitted values. Rates are per ms.{advice}")
    for name, fit in fits.items():
        notes = dict.fromkeys(fit["fixed"], "fixed") | fit["flags"]
        rows = [[key, value, notes.pop(key, "")] for key, value in fit["parameters"].items()]
        if fit["delay_ms"]:
            rows.append(["delay (ms)", fit["delay_ms"], notes.pop("delay", "")])
        if fit["offset"]:
            rows.append([titled("offset", unit), fit["offset"], notes.pop("offset", "")])
        if any(gain != 1 for gain in fit["gains"]):
            gains = ", ".join(cell(gain, 3) for gain in fit["gains"])
            rows.append(["gains", "", f"by recording: {gains}"])
        rows += [[key, "", note] for key, note in notes.items()]
        width = 3 if any(row[2] for row in rows) else 2
        yield Table(["Parameter", "Value", "Note"][:width], [row[:width] for row in rows], name)
