"""`odesim spike`: the light that makes a neuron spike soonest."""

from odesim.control.design.space import require_ipopt
from odesim.control.spiking.light import check_limits
from odesim.errors import check_choice, check_number
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.neurons.inputs import load_cell
from odesim.scripts.store import results

_STUDIES = ("tables", "morris_lecar")


def run(job: Job) -> None:
    config = job.config
    check_choice("method", config["method"], ("auto", "switching", "transcription"))
    check_number("tradeoff", config["tradeoff"], at_least=0, at_most=100, whole=True)
    if config["dt_ms"] is not None:
        check_number("dt_ms", config["dt_ms"], above=0)
    if config["study"]:
        check_choice("study", config["study"], _STUDIES)
    if config["method"] == "transcription":
        require_ipopt()
    check_limits(config["u_max"], config["dose"], config["horizon_ms"])
    cell = load_cell(config["neuron"], config["opsin"], config["values"])
    from odesim.scripts.tasks.spike import light_run, light_studies

    with job.folder() as folder:
        if config["study"]:
            result = getattr(light_studies, config["study"])(config, folder)
        else:
            result = light_run.single(cell, config, folder)
        folder.write_json({"study": config["study"], **result})
        results.announce(result.get("notes", ()))
        say(result["summary"])
