"""Parts that several pages share."""

from collections.abc import Iterator, Mapping

from odesim.recording import Array
from odesim.scripts.report.blocks import Block, Figure, Text, quantity
from odesim.scripts.report.traces import TracePlot
from odesim.scripts.store.run_folder import RunFolder

MAX_FIGURES = 200


def read_predictions(folder: RunFolder, name: str) -> dict[str, Array]:
    arrays = folder.read_arrays(f"predictions/{name}.npz")
    return dict(zip(arrays["models"].tolist(), arrays["output"], strict=True))


def read_bands(folder: RunFolder, name: str) -> dict[str, Array]:
    """The half-widths about those predictions, where they were stored."""
    arrays = folder.read_arrays(f"predictions/{name}.npz")
    return dict(zip(arrays["models"].tolist(), arrays.get("band", ()), strict=False))


def recording_figures(
    folder: RunFolder, names: list[str], labels: Mapping[int, tuple[str, str]]
) -> Iterator[Block]:
    """Stored recordings under their predictions. `labels` holds a title and a caption for each
    one's number, in the order to show them."""
    plot = TracePlot(names, buckets=500 if len(labels) <= 20 else 200)
    for number, (title, caption) in list(labels.items())[:MAX_FIGURES]:
        traces = read_predictions(folder, f"{number:03d}"), read_bands(folder, f"{number:03d}")
        svg = plot.draw(folder.read_recording(number), *traces)
        yield Figure(svg, title, caption)
    if len(labels) > MAX_FIGURES:
        yield Text(f"These are {MAX_FIGURES} of the {len(labels)} recordings.")


def errors_caption(errors: Mapping[str, float | None], unit: str) -> str:
    return "; ".join(f"{name} {quantity(error, unit)}" for name, error in errors.items())
