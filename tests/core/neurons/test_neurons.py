import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from odesim import InputError, load_model, save_model, simulate
from odesim.models.files import parse_model
from odesim.models.neurons import add_channel
from odesim.models.sources import BUILT_IN_NEURONS


def spike_count(voltage):
    return int(((voltage[:-1] < 0) & (voltage[1:] >= 0)).sum())


def textbook_hh(time, x, current):
    v, m, h, n = x
    am, bm = 0.1 * (-40 - v) / (np.exp((-40 - v) / 10) - 1), 4 * np.exp((-v - 65) / 18)
    ah, bh = 0.07 * np.exp((-v - 65) / 20), 1 / (np.exp((-35 - v) / 10) + 1)
    an, bn = 0.01 * (-55 - v) / (np.exp((-55 - v) / 10) - 1), 0.125 * np.exp((-v - 65) / 80)
    ionic = 120 * m**3 * h * (v - 55) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
    return [current - ionic, am - (am + bm) * m, ah - (ah + bh) * h, an - (an + bn) * n]


def test_hodgkin_huxley_fires_as_scipy_says():
    x = simulate(load_model("hh"), np.full(300, 10.0), 0.1, states=True).detach().numpy()
    times = 0.1 * np.arange(300)
    run = solve_ivp(textbook_hh, (0, 30), x[0], "DOP853", times, args=(10,), rtol=1e-10, atol=1e-12)
    assert spike_count(x[:, 0]) == 2
    np.testing.assert_allclose(x, run.y.T, atol=1e-3)


@pytest.mark.parametrize("name", ["hh", "hh_1952", "hh2d", "cs_b", "cs_1", "cs_2", "ml", "fhn"])
def test_a_built_in_neuron_starts_at_an_equilibrium(name):
    neuron, zero = load_model(name), torch.zeros((), dtype=torch.float64)
    assert neuron.dynamics(neuron.initial_state(zero), zero).abs().max() < 1e-3


def test_type_one_can_fire_slowly_and_type_two_cannot():
    currents = np.linspace(5, 12, 32)[:, None].repeat(2000, axis=1)

    def slowest_hz(name):
        voltages = simulate(load_model(name), currents, 0.25, tolerance=1e-4).detach().numpy()
        return min(n for v in voltages if (n := spike_count(v[400:]))) / 0.4

    assert slowest_hz("cs_1") < 15 and slowest_hz("cs_2") > 50


@pytest.mark.parametrize("name", BUILT_IN_NEURONS)
def test_rates_and_their_slopes_are_finite_at_any_voltage(name):
    neuron = load_model(name)
    singular = [-40, -55, 25, 10, -29.7, -45.7, -34.7, -50.7]
    scale = 0.01 if name == "ml_type1" else 1
    states = torch.full((10, len(neuron.states)), 0.5, dtype=torch.float64)
    states[:, 0] = scale * torch.tensor([-250, 250, *singular], dtype=torch.float64)
    slopes = torch.vmap(neuron.dynamics)(states.requires_grad_(), states.new_zeros(10))
    assert slopes.isfinite().all()
    assert torch.autograd.grad(slopes.sum(), states)[0].isfinite().all()


def test_both_solvers_give_a_lit_neuron_the_same_output_and_gradient():
    cell, found = load_model("fhn").with_opsin(load_model("chr2_3")), []
    for solver in ("compiled", "torchdiffeq"):
        voltage = simulate(cell, np.ones(4), 0.5, solver=solver)
        wanted = [cell.get_parameter(name) for name in ("a", "opsin.Kd")]
        found.append(torch.cat([voltage, torch.stack(torch.autograd.grad(voltage.sum(), wanted))]))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-7)


@given(st.floats(-1e3, 1e3).filter(lambda g: abs(g) > 1e-3))
def test_the_size_and_sign_of_a_fitted_photocurrent_do_not_reach_the_neuron(g):
    cell = load_model("fhn").with_opsin(load_model("opsin4_hill").with_values({"g": g}), g=2, E=1)
    x = torch.tensor([-1, 0.5, 0.1, 0.3, 0.4, 0.2], dtype=torch.float64)
    rise = -1 + 1 / 3 - 0.5 + 2 * (0.3 + 0.1 * 0.4) * (1 + 1)
    assert cell.dynamics(x, x.new_zeros(()))[0].item() == pytest.approx(rise)


@pytest.mark.parametrize("name", BUILT_IN_NEURONS)
def test_a_saved_neuron_loads_as_it_was(name, tmp_path):
    cell = load_model(name).with_opsin(load_model("opsin3_hill"), g=1.5).with_values({"C": 1.25})
    save_model(cell, tmp_path / "cell.yaml")
    again = load_model(tmp_path / "cell.yaml")
    assert (again.values(), again.bounds) == (cell.values(), cell.bounds)
    assert again.threshold == cell.threshold
    x, u = torch.linspace(0.1, 0.9, len(cell.states)).double(), torch.ones(()).double()
    assert torch.equal(again.dynamics(x, u), cell.dynamics(x, u))


def test_a_new_channel_adds_its_ohmic_current():
    hh = load_model("hh")
    cell = add_channel(hh, "M", g=2, E=-90, open="z ** 2", z={"steady": "0.5", "tau": "40"})
    x, u = torch.tensor([-60, 0.1, 0.6, 0.3, 0.3]).double(), torch.zeros(()).double()
    slopes = cell.dynamics(x, u)
    assert (slopes[0] - hh.dynamics(x[:4], u)[0]).item() == pytest.approx(2 * 0.09 * -30)
    assert slopes[4].item() == pytest.approx(0.2 / 40)


def test_a_clamped_leak_draws_the_current_of_two_conductances_in_series():
    cell = parse_model("parameters: {C: 1, V0: -70, g_L: 2, E_L: -70}\nchannels: {L: 1}\nclamp: 6")
    assert simulate(cell, np.full(50, -30.0), 0.1)[-1].item() == pytest.approx(40 * 1.5)


def test_an_opsins_file_is_found_beside_the_neurons(tmp_path):
    save_model(load_model("chr2_4"), tmp_path / "mine.yaml")
    (tmp_path / "cell.yaml").write_text("base: hh\nopsin: mine.yaml")
    assert load_model(tmp_path / "cell.yaml").states[-1] == "opsin.C2"
    (tmp_path / "cell.yaml").write_text("base: hh\nopsin: cell.yaml")
    with pytest.raises(InputError, match="the opsin is a neuron"):
        load_model(tmp_path / "cell.yaml")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("chanels: {}", 'line 2.*Did you mean "channels"'),
        ("channels: {M: 1}", 'no parameter is named "g_M"'),
        ("channels: {K: z}", '"z", which is not declared'),
        ("gates: {n: {alpha: 1}}", "gate n is incomplete"),
        ("gates: {n: {steady: h, tau: 1}}", "gate n uses another gate"),
        ("gates: {n: {steady: n}}", "gate n uses another gate"),
        ("parameters: {m: 1}", '"m" is declared twice'),
        ("parameters: {C: 0}", "C is 0"),
        ("clamp: 5\nopsin: chr2_3", "both an opsin and a clamp"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(lines, message):
    with pytest.raises(InputError, match=message):
        parse_model(f"base: hh\n{lines}")
