"""The studies of Burghi et al. that go past one neuron under one setting."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from odesim.fitting.identification.contraction import check_contraction, gain_bound
from odesim.scripts.console import say
from odesim.scripts.neurons.inputs import clamp_settings, load_neuron
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.identify import clamp

_METRIC = 1e6 * np.array([0.21, 3.80, 3.16])
_PAPER_SNR_DB = {"cs_a": 28, "cs_b": 26, "cs_c": 29}
_NOISES_MV = (0.01, 0.03, 0.1, 0.3, 1.0)


def gain_bounds(config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    hh = load_neuron("hh")
    random = np.random.default_rng(config["seed"])
    points = random.uniform([-77, 0, 0, 0], [55, 1, 1, 1], (100_000, 4))
    grid = list(itertools.product(np.linspace(-77, 55, 133), *[np.linspace(0, 1, 5)] * 3))
    bounds = {
        "identity": float(gain_bound(hh, [-77, 1, 1, 1])[0]),
        "weighted_random": float(gain_bound(hh, points, _METRIC).max()),
        "weighted": float(gain_bound(hh, grid, _METRIC).max()),
    }
    settings = clamp_settings(config, "hh")
    contraction = check_contraction(hh, settings)
    folder.write_arrays("steps.npz", clamp.step_arrays(contraction, settings.dt_ms))
    return {
        "summary": f"Contraction is proved above a gain of {bounds['identity']:.3g} mS/cm² with "
        f"the plain metric (paper: 5.1e8), and {bounds['weighted']:.3g} with the weighted one "
        f"(paper: 2.7e3). Step probes {'show' if contraction.contracting else 'do not show'} it at "
        f"{settings.gain:g}.",
        "gain_bounds": bounds,
        "paper": {"identity": 5.1e8, "weighted": 2.7e3},
    }


def channels(config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    neurons = {}
    for name, paper in _PAPER_SNR_DB.items():
        say(f"{name}: {config['realisations']} realisations")
        neuron, settings = load_neuron(name), clamp_settings(config, name)
        runs = [found for _, found in clamp.realisations(config, neuron, settings)]
        folder.write_arrays(f"history/{name}.npz", clamp.histories(runs))
        gs = {k: [run.channels[k].g for run in runs if run.channels] for k in runs[0].channels}
        neurons[name] = clamp.statistics(runs, neuron) | {
            "paper_snr_db": paper,
            "conductances": {
                k: {"true": neuron.values().get(f"g_{k}", 0.0), "mean": np.mean(g), "sd": np.std(g)}
                for k, g in gs.items()
            },
        }
    counts = ", ".join(f"{each['right_channels']} for {name}" for name, each in neurons.items())
    summary = f"Of {config['realisations']} realisations, those with the right channels: {counts}."
    return {"summary": summary, "neurons": neurons}


def voltage_noise(config: Mapping[str, Any], folder: RunFolder) -> dict[str, Any]:
    neuron = load_neuron(config["neuron"] or "hh")
    rows: list[dict[str, Any]] = []
    for noise, estimator in itertools.product(_NOISES_MV, ("ls", "iv")):
        say(f"{noise:g} mV of noise, {estimator}")
        settings = clamp_settings(config, neuron.name, voltage_noise=noise)
        runs = clamp.realisations({**config, "estimator": estimator}, neuron, settings)
        errors = [clamp.relative_errors(found, neuron) for _, found in runs]
        # A channel that is missed has a conductance of zero, which is an error of −1.
        names = ["C", *(f"g_{name}" for name in clamp.true_channels(neuron))]
        bias = {key: np.mean([each.get(key, -1.0) for each in errors]) for key in names}
        rows.append({"noise": noise, "estimator": estimator, "bias": bias})
    worst = [max(map(abs, row["bias"].values())) for row in rows if row["noise"] == 0.1]
    return {
        "summary": f"With 0.1 mV of noise on the voltage, the worst parameter is off by "
        f"{worst[0]:.1%} under least squares, and by {worst[1]:.1%} with instruments.",
        "rows": rows,
    }
