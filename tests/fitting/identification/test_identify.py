from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import cont2discrete, lfilter

from odesim import InputError, Recording, Stimulus, load_model, simulate
from odesim.fitting.identification import ClampSettings, clamp_experiment, identify
from odesim.fitting.identification.contraction import check_contraction, gain_bound
from odesim.fitting.identification.experiment import Clamped, reference
from odesim.fitting.identification.lanes import euler_run
from odesim.models.neurons import add_channel

HH = load_model("hh")
SHORT = ClampSettings(duration_ms=500)
SIZES = ("C", "g_Na", "g_K", "g_L")


def errors(found, truth=HH):
    return np.array([found.parameters[name] / truth.values()[name] - 1 for name in SIZES])


def test_example_3_has_the_papers_snr_and_converges_as_the_root_of_the_samples():
    runs = [identify(clamp_experiment(HH, seed=seed), HH, scheme="euler") for seed in range(20)]
    assert np.mean([run.snr_db for run in runs]) == pytest.approx(30.8, abs=0.3)
    assert np.abs([errors(run) for run in runs]).mean(axis=0).max() < 0.01
    histories = [run.history() for run in runs]
    means = [np.abs([h[k] - HH.values()[k] for h in histories]).mean(axis=0) for k in SIZES]
    slopes = np.polyfit(np.log(histories[0]["samples"][9:]), np.log(means).T[9:], 1)[0]
    assert slopes.mean() == pytest.approx(-0.5, abs=0.12)
    scores = [
        (value - HH.values()[name]) / run.standard_errors[name]
        for run in runs
        for name, value in run.parameters.items()
    ]
    assert np.std(scores) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("name", "extra"), [("cs_a", []), ("cs_b", ["A"]), ("cs_c", ["Ca"])])
def test_example_4_names_the_channels_that_the_cell_has(name, extra):
    library = [load_model("cs_b"), load_model("cs_c")]
    for seed in range(2):
        recording = clamp_experiment(load_model(name), ClampSettings(sigma=30, input_noise=1), seed)
        found = identify(recording, library, scheme="euler")
        assert [k for k, each in found.channels.items() if each.present] == ["Na", "K", "L", *extra]


def test_without_noise_the_estimate_is_exact_whatever_values_the_library_holds():
    truth = HH.with_values({"C": 1.7, "g_Na": 80, "E_K": -85, "g_L": 0.1})
    found = identify(clamp_experiment(truth, replace(SHORT, input_noise=0)), HH)
    assert found.scheme == "euler"
    assert found.parameters == pytest.approx({k: truth.values()[k] for k in found.parameters})
    neuron, zero = found.neuron(), torch.zeros(()).double()
    assert neuron.dynamics(neuron.initial_state(zero), zero).abs().max() < 1e-8


def test_instruments_remove_the_bias_from_noise_on_the_voltage():
    recording = clamp_experiment(HH, ClampSettings(duration_ms=2000, voltage_noise=0.3))
    plain, auto = (identify(recording, HH, estimator=e, scheme="euler") for e in ("ls", "auto"))
    assert errors(plain)[1] > 0.15 and "estimator=iv" in plain.notes[-1]
    assert auto.estimator == "iv" and np.abs(errors(auto)[:3]).max() < 0.01
    assert auto.voltage_noise == pytest.approx(0.3, rel=0.1)


def test_a_continuous_cell_at_20_khz_is_identified_across_sweeps_and_a_masked_gap():
    currents = np.random.default_rng(0).normal(4, 8, (2, 60)).repeat(100, axis=1)
    voltages = simulate(HH, currents, 0.05).detach().numpy()
    voltages[0, 3000:3200] = np.nan
    sweeps = [
        Recording(Stimulus(i, 0.05), v, mask=np.isfinite(v))
        for i, v in zip(currents, voltages, strict=True)
    ]
    found = identify(sweeps, HH)
    assert found.scheme == "held" and np.abs(errors(found)).max() < 0.01


def test_a_constant_reference_and_a_twin_channel_are_each_called_singular():
    still = identify(clamp_experiment(HH, replace(SHORT, sigma=0)), HH, scheme="euler")
    assert still.outcome == "singular" and "clamp.sigma" in still.notes[0] and not still.parameters
    twins = add_channel(HH, "twin", g=1, E=0, open="n ** 2 * n ** 2")
    found = identify(clamp_experiment(HH, SHORT), twins, scheme="euler")
    assert found.outcome == "singular" and "confound K, twin." in found.notes[0]
    with pytest.raises(InputError, match="singular"):
        found.neuron()


def test_a_current_of_the_wrong_sign_is_called_unphysical():
    recording = clamp_experiment(HH, SHORT)
    flipped = replace(recording, stimulus=Stimulus(-recording.stimulus.input, 0.005))
    found = identify(flipped, HH, scheme="euler")
    assert found.outcome == "unphysical" and "capacitance" in found.notes[0]


def test_the_reference_is_scipys_zero_order_hold_filter():
    top, bottom, _ = cont2discrete(([100], [1, 20, 100]), 0.005)
    expected = lfilter(top[0], bottom, np.random.default_rng(1).normal(0, 100, 40_000)) - 45
    found = reference(ClampSettings(), np.random.default_rng(1), 40_000)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("gain", [50, 0.01])
def test_a_run_in_pieces_is_the_whole_run_even_if_the_loop_never_forgets(gain):
    loop = Clamped(HH, gain)
    drive = np.random.default_rng(0).normal(10 - 45 * gain, 1, 1_000_003)
    whole = simulate(loop, drive, 0.005, method="euler").detach()
    np.testing.assert_allclose(euler_run(loop, drive, 0.005)[0], whole, atol=1e-6)


def test_the_pieces_are_euler_steps_of_the_module_at_either_width(lanes, monkeypatch):
    monkeypatch.setattr("odesim.fitting.identification.lanes._PIECES", lanes)
    monkeypatch.setattr("odesim.fitting.identification.lanes._FEWEST_SAMPLES", 1)
    monkeypatch.setattr("odesim.fitting.identification.lanes.simulate", None)
    cell, light = load_model("opsin3"), np.random.default_rng(0).uniform(2, 3, 2403)
    cell = cell.with_values({name: 0.3 for name in cell.values() if name.startswith("theta")})
    x, expected = cell.initial_state(torch.zeros(()).double()), []
    for u in torch.from_numpy(light):
        expected.append(cell.output(x, u).item())
        x = x + cell.dynamics(x, u).detach()
    np.testing.assert_allclose(euler_run(cell, light, 1.0)[0], expected, atol=1e-9)


def test_example_2s_gain_bounds_are_the_papers():
    assert gain_bound(HH, [-77, 1, 1, 1])[0] == pytest.approx(5.1e8, rel=0.01)
    states = np.random.default_rng(0).uniform([-77, 0, 0, 0], [55, 1, 1, 1], (100_000, 4))
    weighted = gain_bound(HH, states, [0.21e6, 3.8e6, 3.16e6])
    assert weighted.max() == pytest.approx(2.7e3, rel=0.12)


@pytest.mark.parametrize(("gain", "key"), [(0.5, "gain"), (500, "dt_ms")])
def test_the_advice_for_a_loop_that_does_not_contract_works(gain, key):
    settings = ClampSettings(gain=gain)
    found = check_contraction(HH, settings)
    assert not found.contracting
    advised = float(found.advice.split(f"clamp.{key}=")[1].rstrip("."))
    assert check_contraction(HH, replace(settings, **{key: advised})).contracting
