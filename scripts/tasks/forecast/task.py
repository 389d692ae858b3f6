"""`odesim forecast`: learn a neuron from its voltage, and score the forecast on held-out data."""

from dataclasses import asdict
from typing import Any

import numpy as np

from odesim.errors import InputError, check_number
from odesim.fitting import forecast
from odesim.fitting.forecast.experiment import Experiment
from odesim.recording import Recording
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.neurons.forecasters import describe, obtain, training_settings
from odesim.scripts.report.blocks import quantity
from odesim.scripts.store import results

_STORED_STRETCHES = 6
# The paper calls its forecast's error "comparable" to that of the neuron without its noise.
_COMPARABLE = 1.5


def run(job: Job) -> None:
    config = job.config
    settings = training_settings(config)
    check_number("held_out", config["held_out"], at_least=0.01, at_most=0.9)
    experiment = None
    if config["data"] is None:
        experiment = Experiment(config["neuron"] or "cs_1", config["snr"])
        check_number("test_ms", config["test_ms"], at_least=20, at_most=200_000)
        late = [experiment.record(config["test_ms"], config["seed"] + 2**32)]
    elif config["neuron"] is not None:
        raise InputError("neuron= and data= are both set. Give one of them.")
    else:
        early = late = results.load_recordings(config)
        if config["saved"] is None:
            early, late = forecast.hold_out(late, config["held_out"])

    with job.folder() as folder:
        forecaster = obtain(config, experiment or early)
        score = forecast.score(forecaster, late, settings.threshold)
        results.announce(score.notes)
        forecast.save_forecaster(forecaster, folder.file("forecaster.json"))
        traces = score.traces[:_STORED_STRETCHES]
        folder.write_arrays("traces.npz", {f"{n + 1:03d}": t for n, t in enumerate(traces)})
        horizon, (ahead, held) = list(score.horizons.items())[:2][-1]
        summary = (
            f"On held-out data, the {forecaster.kind.upper()}'s mean squared error is "
            f"{_error(ahead)} over {horizon:g} ms, against {_error(held)} if the voltage stayed as "
            f"it is. Running free throughout, it is {_error(score.forecast.mse)} against "
            f"{_error(score.persistence.mse)}, and its spike count is {score.forecast.spikes} "
            f"against the cell's {score.spikes}."
        )
        result = {
            "summary": summary,
            "source": experiment.neuron if experiment else late[0].name,
            **describe(forecaster),
            **asdict(score.forecast),
            "persistence": asdict(score.persistence),
            "held_out": {
                "samples": sum(trace.shape[1] for trace in score.traces),
                "spikes": score.spikes,
                "variance": score.variance,
            },
            "horizons": [
                {"ms": ms, "mse": errors[0], "persistence_mse": errors[1]}
                for ms, errors in score.horizons.items()
            ],
            "notes": [*results.reader_notes(late), *score.notes],
        }
        if experiment:
            result |= _beside_the_neuron(experiment, late[0], score.forecast.mse, config)
        folder.write_json(result)
        say(summary)


def _beside_the_neuron(
    experiment: Experiment, test: Recording, mse: float, config: dict[str, Any]
) -> dict[str, Any]:
    """The true equations miss too, since they do not know the synaptic noise."""
    from odesim.fitting.forecast.scoring import compare

    quiet = experiment.respond(test.stimulus.input)
    floor = compare([quiet], [test.output], test.stimulus.dt, config["train"]["threshold"])
    claim = {
        "claim": "The forecast's error is comparable to what the unknown noise causes",
        "reading": f"at most {_COMPARABLE:g} times that of the true neuron without its noise",
        "found": f"{mse:.3g} against {floor.mse:.3g}",
        "holds": mse <= _COMPARABLE * floor.mse,
    }
    return {"true_neuron": asdict(floor), "claims": [claim] if config["claims"] else []}


def _error(mse: float) -> str:
    return quantity(mse, "mV²") if np.isfinite(mse) else "unbounded (it diverges)"
