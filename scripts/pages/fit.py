"""One model, fitted to recordings."""

from collections.abc import Iterator

from odesim.scripts.report import Block, Heading, Headline, Notes
from odesim.scripts.report.blocks import quantity
from odesim.scripts.report.sections import parameter_tables, recording_figures
from odesim.scripts.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    name, unit = result["model"], result["unit"]
    facts = {
        "RMSE": quantity(result["rmse"], unit),
        "Recordings": len(result["recordings"]),
        "Samples": f"{sum(recording['samples'] for recording in result['recordings']):,}",
        "Fitted parameters": len(result["parameters"]) - len(result["fixed"]),
        "Flagged": len(result["flags"]),
    }
    yield Headline(f"Fit of {name}", result["summary"], facts)
    yield Notes(result["notes"])
    yield Heading("Recordings", "One set of parameters for all. A residual is data minus model.")
    labels = [
        (recording["name"], f"RMSE {quantity(recording['rmse'][name], unit)}.")
        for recording in result["recordings"]
    ]
    yield from recording_figures(folder, [name], labels)
    yield from parameter_tables({name: result}, unit)
