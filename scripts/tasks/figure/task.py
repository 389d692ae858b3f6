"""`odesim figure`: the runs behind one of the paper's figures."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.cluster.vq import kmeans, vq

from odesim import fitting
from odesim.errors import InputError, check_choice, check_number
from odesim.hardware import Repetition
from odesim.recording import Array
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.loops.replicates import for_each_reference, settle_device
from odesim.scripts.rigs.virtual import check_cell, make_cell
from odesim.scripts.settings import loop_settings

if TYPE_CHECKING:
    from odesim.control import Discrimination

_SHOWS = ("box", "rounds", "quantiles", "parameters", "clusters")
_QUANTILES = (0.01, 0.25, 0.75, 0.99)


def run(job: Job) -> None:
    config = job.config
    check_choice("show", config["show"], _SHOWS)
    check_number("sweeps", config["sweeps"], at_least=2, at_most=1000, whole=True)
    check_number("clusters", config["clusters"], at_least=1, at_most=8, whole=True)
    loop_settings(config)
    settle_device(config)
    if config["show"] == "box" and config["first"] != "box":
        raise InputError("show=box needs a box pulse in round 1. Add first=box.")
    configs = for_each_reference(config)
    names = [check_cell(own) for own in configs]
    from odesim.scripts.loops.many import run_loops

    with job.folder() as folder:
        runs, loops = [], run_loops(configs, say)
        for number, (name, own, loop) in enumerate(zip(names, configs, loops, strict=True), 1):
            arrays = _traces(loop)
            if config["show"] == "box":
                arrays |= _box_fits(loop)
            if config["show"] == "quantiles":
                arrays |= _quantiles(own, loop)
            if config["show"] == "clusters":
                arrays |= clusters(arrays["input"][1:], config["clusters"], config["seed"])
            folder.write_arrays(f"traces/{number:03d}.npz", arrays)
            runs.append({"reference": name, **_describe(loop, arrays)})
        summary = " ".join(f"Reference {one['reference']}: {one['verdict']}" for one in runs)
        folder.write_json({"summary": summary, "show": config["show"], "runs": runs})
        say(summary)


def clusters(stimuli: Array, count: int, seed: int) -> dict[str, Any]:
    """k-means of (stimuli, samples): the centres, largest cluster first, and each one's members."""
    if not len(stimuli):
        raise InputError("One round has no designed stimulus to cluster. Raise rounds=.")
    centres, _ = kmeans(stimuli, min(count, len(stimuli)), seed=seed)
    sizes = np.bincount(vq(stimuli, centres)[0], minlength=len(centres))
    centres = centres[np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]
    return {"centres": centres, "cluster": vq(stimuli, centres)[0]}


def _traces(loop: "Discrimination") -> dict[str, Any]:
    return {
        "time": loop.rounds[0].recording.stimulus.time,
        "input": np.stack([one.recording.stimulus.input for one in loop.rounds]),
        "output": np.stack([one.recording.output for one in loop.rounds]),
        "last_prediction": list(loop.rounds[-1].predictions.values()),
    }


def _box_fits(loop: "Discrimination") -> dict[str, Any]:
    """The best that each model can do on the box pulse alone. One round of Adam is far from it."""
    settings, box = replace(loop.fitting, optimizer="lm", solver="auto"), loop.rounds[0].recording
    fits = [fitting.fit(model, box, settings, seed=loop.seed) for model in loop.candidates.values()]
    return {"box_fit": [one.predictions[0] for one in fits], "box_rmse": [one.rmse for one in fits]}


def _quantiles(config: dict[str, Any], loop: "Discrimination") -> dict[str, Any]:
    """Of further single sweeps of the last stimulus, which no fit has seen."""
    cell = make_cell(config)
    # `noise` is that of the average, and a single sweep's must stay as it was in the loop.
    cell.noise *= (cell.protocol.repeats / config["sweeps"]) ** 0.5
    cell.protocol, cell.recorded = Repetition(config["sweeps"]), len(loop.rounds)
    recording = cell.record(loop.rounds[-1].recording.stimulus)
    assert recording.repeats is not None
    return {"quantiles": np.quantile(recording.repeats, _QUANTILES, 0), "mean": recording.output}


def _describe(loop: "Discrimination", arrays: dict[str, Any]) -> dict[str, Any]:
    before = {name: model.values() for name, model in loop.candidates.items()}
    rounds = []
    for one in loop.rounds:
        increments = {
            name: max((abs(value - before[name][key]) for key, value in values.items()), default=0)
            for name, values in one.parameters.items()
        }
        before = one.parameters
        rounds.append(
            {"prediction_rmse": one.prediction_rmse, "increment": increments, "parameters": before}
        )
    return {
        "outcome": loop.verdict.outcome,
        "winner": loop.verdict.winner,
        "verdict": loop.verdict.sentence,
        "box_rmse": dict(zip(loop.candidates, arrays.get("box_rmse", ()), strict=False)),
        "cluster_sizes": np.bincount(arrays["cluster"]) if "cluster" in arrays else None,
        "rounds": rounds,
    }
