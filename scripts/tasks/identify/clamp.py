"""Simulated identification experiments, and how their results are stored."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from odesim.fitting.identification import ClampSettings, Identification, clamp_experiment, identify
from odesim.fitting.identification.contraction import STEP_MS, Contraction
from odesim.fitting.identification.library import library_of
from odesim.models.base import Model
from odesim.models.files import load_model
from odesim.models.neurons import Neuron
from odesim.recording import Array, Recording
from odesim.scripts.neurons.inputs import options_of

#: The built-in libraries. The second is the paper's, which holds all of models A, B and C.
FAMILIES = (("hh",), ("cs_b", "cs_c"), ("cs_1",))


def library_for(config: Mapping[str, Any], neuron: Neuron) -> list[Model]:
    """The one that was asked for, or else the family that has all of the neuron's channels."""
    if config["library"]:
        return [load_model(name) for name in config["library"]]
    for names in FAMILIES:
        family = [load_model(name) for name in names]
        if len(library_of([*family, neuron]).channels) == len(library_of(family).channels):
            return family
    return [neuron]


def realisations(
    config: Mapping[str, Any], neuron: Neuron, settings: ClampSettings
) -> Iterator[tuple[Recording, Identification]]:
    library, options = library_for(config, neuron), options_of(config)
    if options["scheme"] == "auto":
        options["scheme"] = "euler"
    # Each neuron has its own noise, so that a study's cells are independent trials.
    stream = sum(neuron.name.encode())
    for number in range(config["realisations"]):
        recording = clamp_experiment(neuron, settings, (config["seed"], stream, number))
        yield recording, identify(recording, library, **options)


def relative_errors(found: Identification, truth: Neuron) -> dict[str, float]:
    """Signed, for every parameter of the truth that has an estimate and is not zero."""
    values = truth.values()
    return {k: v / values[k] - 1 for k, v in found.parameters.items() if values.get(k)}


def true_channels(neuron: Neuron) -> list[str]:
    values = neuron.values()
    return sorted(name for name in neuron.membrane.channels if values[f"g_{name}"])


def present(found: Identification) -> list[str]:
    return [name for name, evidence in found.channels.items() if evidence.present]


def describe(found: Identification) -> dict[str, Any]:
    """An identification, as it stands in result.json."""
    return {
        "outcome": found.outcome,
        "snr_db": found.snr_db,
        "parameters": found.parameters,
        "standard_errors": found.standard_errors,
        "present": present(found),
        "channels": {name: dataclasses.asdict(each) for name, each in found.channels.items()},
        "excitation": {"persistent": found.outcome != "singular", "least": found.excitation},
        "estimator": found.estimator,
        "scheme": found.scheme,
        "misfit": found.misfit,
        "voltage_noise": found.voltage_noise,
    }


def histories(runs: Sequence[Identification]) -> dict[str, Array]:
    """Each estimate as (realisations, sample counts), for the runs that have a like history."""
    found = [run.history() for run in runs]
    found = [each for each in found if len(each["samples"]) == len(found[0]["samples"])]
    arrays = {key: np.array([each[key] for each in found]) for key in found[0]}
    return arrays | {"samples": found[0]["samples"]}


def statistics(runs: Sequence[Identification], truth: Neuron) -> dict[str, Any]:
    """Over realisations. The slope is that of log mean error against log samples, from a ninth of
    the samples to all, as in the paper's Fig. 8."""
    errors = [relative_errors(run, truth) for run in runs]
    history, values, slopes = histories(runs), truth.values(), {}
    late = history["samples"] >= history["samples"].max(initial=0) / 9.01
    for key in (key for key in history if values.get(key)):
        mean = np.abs(history[key] - values[key]).mean(axis=0)[late]
        if mean.all() and np.isfinite(mean).all():
            slopes[key] = np.polyfit(np.log(history["samples"][late]), np.log(mean), 1)[0]
    names = dict.fromkeys(key for each in errors for key in each)
    return {
        "count": len(runs),
        "right_channels": sum(sorted(present(run)) == true_channels(truth) for run in runs),
        "snr_db": np.mean([run.snr_db for run in runs]),
        "mean_relative_error": {k: np.mean([abs(e[k]) for e in errors if k in e]) for k in names},
        "slopes": slopes,
        "slope": np.mean(list(slopes.values())) if slopes else None,
    }


def step_arrays(contraction: Contraction, dt: float) -> dict[str, Array]:
    """The start of the step probes, thinned for a plot."""
    shown = np.arange(min(round(3 * STEP_MS / dt), contraction.steps.shape[1]))
    shown = shown[:: max(len(shown) // 1500, 1)]
    return {"time": shown * dt, "voltage": contraction.steps[:, shown].clip(-1e3, 1e3)}
