"""`odesim simulate`: a model's response to a stimulus."""

import numpy as np

from odesim.errors import InputError
from odesim.io import ReadSettings, read_stimulus, write_table
from odesim.models.files import load_model
from odesim.recording import Recording
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.solver_names import check_solver


def run(job: Job) -> None:
    config = job.config
    check_solver(config["solver"], config["method"])
    stimulus = read_stimulus(config["data"], ReadSettings(**config["read"]))
    from odesim.solvers import respond

    model = load_model(config["model"])
    with job.folder() as folder:
        how = {"solver": config["solver"], "method": config["method"]}
        output = respond(model, stimulus, **how) + 0.0  # no -0.0
        if not (finite := np.isfinite(output)).all():
            raise InputError(
                f"{model.name} diverges at {stimulus.time[finite.argmin()]:g} ms. Check its "
                "rates, and that the stimulus is in the unit that they expect."
            )
        states = respond(model, stimulus, states=True, **how)
        columns = [("time_ms", stimulus.time.round(9) + 0.0), (stimulus.channel, stimulus.input)]
        columns += [("output", output), *zip(model.states, states.T, strict=True)]
        write_table(folder.file("trace.csv"), columns)  # type: ignore[arg-type]
        folder.write_recording(1, Recording(stimulus, output, name=model.name))
        folder.write_arrays("states.npz", {"states": states})
        summary = (
            f"Over {stimulus.duration:g} ms, the output of {model.name} runs from "
            f"{output.min():.4g} to {output.max():.4g}."
        )
        folder.write_json(
            {
                "summary": summary,
                "model": model.name,
                "samples": len(stimulus),
                "dt_ms": stimulus.dt,
                "output": {"min": output.min(), "max": output.max(), "mean": output.mean()},
                "states": model.states,
                "parameters": model.values(),
            }
        )
        say(summary)
