"""`odesim mpc`: steer a simulated neuron by predictive control, beside simpler controllers."""

from dataclasses import asdict
from typing import Any

import numpy as np

from odesim.control.mpc.settings import Drift, MPCSettings, check_study
from odesim.errors import InputError, check_number
from odesim.fitting import forecast
from odesim.fitting.forecast.experiment import CURRENT, DT, Experiment
from odesim.fitting.forecast.windows import check_step
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.neurons.forecasters import describe, obtain, training_settings
from odesim.scripts.settings import section
from odesim.scripts.store import results


def run(job: Job) -> None:
    config = job.config
    experiment, drift = Experiment(config["neuron"], config["snr"]), Drift(**config["drift"])
    target, trials, duration = config["target"], config["trials"], config["duration_ms"]
    check_study(experiment.neuron, target, trials, duration, drift)
    settings, threshold = section(config, "mpc", MPCSettings), training_settings(config).threshold
    if config["gain"] is not None:
        check_number("gain", config["gain"], above=0)
    from odesim.control.mpc.claims import judge
    from odesim.control.mpc.study import Study

    study = Study(experiment, target, settings, trials, duration, drift, threshold, config["seed"])
    with job.folder() as folder:
        forecaster = obtain(config, experiment)
        check_step(config["neuron"], DT, forecaster.dt)
        if forecaster.unit not in ("", CURRENT.unit):
            raise InputError(
                f"The saved forecaster takes {forecaster.unit}, and {config['neuron']} takes "
                f"{CURRENT.unit}. Leave saved= out, or give one that was trained with neuron=."
            )
        if study.settings.solver != "compiled":
            say(
                "This solver takes about 0.1 s for each sample of each trial. Keep the study short."
            )
        traces = {"target": study.scored.target[0], "noise": study.scored.plant.noise[0]}
        measures: dict[str, dict[str, Any]] = {}
        adaptive = config["adaptive"] or study.drift.by != 0
        for name, ran in study.runs(
            forecaster, adaptive=adaptive, gain=config["gain"], progress=say
        ):
            measure = measures[name] = study.measure(ran)
            traces[name] = np.stack([ran.voltage[0], ran.current[0]])
            if ran.step_us is not None:
                median, p99 = np.percentile(ran.step_us, (50, 99))
                measure["step_us"] = {"median": median, "p99": p99}
            say(f"{name}: {measure['mse']:.3g} mV², {_spikes(measure)}.")

        claims = list(judge(study, measures)) if config["claims"] else []
        summary = _summary(measures)
        if claims:
            summary += f" Of the paper's {len(claims)} claims, {sum(c.holds for c in claims)} hold."
        notes = [
            f"{measure['failures']} steps of {name} failed, and gave the safe current."
            for name, measure in measures.items()
            if measure.get("failures")
        ]
        results.announce(notes)
        forecast.save_forecaster(forecaster, folder.file("forecaster.json"))
        folder.write_arrays("traces.npz", traces)
        folder.write_json(
            {
                "summary": summary,
                "study": study.kind,
                **{key: config[key] for key in ("neuron", "target", "trials", "drift")},
                **describe(forecaster),
                "controllers": measures,
                "step_us": measures["mpc"]["step_us"],
                "claims": [asdict(claim) for claim in claims],
                "notes": notes,
            }
        )
        say(summary)


def _spikes(measure: dict[str, Any]) -> str:
    return (
        f"{measure['spikes_met']} of {measure['target_spikes']} spikes met within 1 ms and "
        f"{measure['extra_spikes']} extra"
    )


def _summary(measures: dict[str, dict[str, Any]]) -> str:
    error = {name: f"{measure['mse']:.3g} mV²" for name, measure in measures.items()}
    adapted = (
        f" With an adaptive forecaster it has {error['adaptive']}." if "adaptive" in error else ""
    )
    return (
        f"MPC has a mean squared error of {error['mpc']}, with {_spikes(measures['mpc'])}."
        f"{adapted} Open loop has {error['open_loop']}, and tuned proportional feedback "
        f"{error['proportional']}."
    )
