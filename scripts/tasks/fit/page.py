"""One model, fitted to recordings."""

from collections.abc import Iterator

from odesim.scripts.report import Block, Heading, Headline, Notes
from odesim.scripts.report.artefacts import artefact_blocks
from odesim.scripts.report.blocks import quantity
from odesim.scripts.report.parameters import count_free, count_unidentified, parameter_tables
from odesim.scripts.report.sections import recording_figures, validation_blocks
from odesim.scripts.store.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    name, unit = result["model"], result["unit"]
    free, loose = count_free(result), count_unidentified(result)
    error = quantity(result.get("validation_rmse"), unit)
    validated = {"Validation RMSE": error} if "validation" in result else {}
    searched = {}
    if "status" in result:  # runs of the first release have none
        agree = f"{result['agreeing']} of {result['starts']}"
        searched = {"Status": result["status"].replace("_", " "), "Starts that agree": agree}
    facts = {
        "RMSE": quantity(result["rmse"], unit),
        **validated,
        **searched,
        "Recordings": len(result["recordings"]),
        "Samples": f"{sum(recording['samples'] for recording in result['recordings']):,}",
        "Parameters identified": f"{free - loose} of {free}",
    }
    advice = "The fitted model is fitted.yaml. To test it against rivals, run odesim design."
    if loose:
        advice += " With design.criterion=precision, that gives a stimulus to pin down its values."
    yield Headline(f"Fit of {name}", result["summary"], facts, advice=advice)
    yield Notes(result["notes"])
    yield Heading("Recordings", "One set of parameters for all. A residual is data minus model.")
    labels = {
        number: (recording["name"], f"RMSE {quantity(recording['rmse'][name], unit)}.")
        for number, recording in enumerate(result["recordings"], 1)
    }
    yield from recording_figures(folder, [name], labels)
    yield from validation_blocks(folder, result, [name])
    yield from artefact_blocks({name: result}, folder.read_config())
    yield from parameter_tables({name: result}, {name: folder.path / "fitted.yaml"}, unit)
