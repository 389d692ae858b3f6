from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
import torchdiffeq
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array

from odesim import InputError, SolverError, load_model, simulate
from odesim.control.spiking import Light, check_spike, soonest_spike, transcription
from odesim.control.spiking.brackets import brackets
from odesim.control.spiking.course import Course

LEVELS = (0.056, 0.1, 1, 10)
# Renault et al., Tables 1, 3 and 4: u_max, the spike times, and the switch in % of those.
TABLES = {
    ("fhn", "chr2_3"): ((0.5, 1, 10, 100), (7.625, 5.870, 3.980, 3.780), (84, 80, 71, 70)),
    ("fhn", "chr2_4"): ((0.5, 1, 10, 100), (7.164, 5.585, 3.721, 3.491), (83, 78, 69, 67)),
    ("hh2d", "chr2_3"): (LEVELS, (4.797, 3.312, 1.148, 0.5183), (100, 100, 98, 95)),
    ("hh2d", "chr2_4"): (LEVELS, (4.673, 3.268, 1.142, 0.5153), (100, 100, 98, 95)),
    ("hh_1952", "chr2_3"): (LEVELS, (6.807, 4.796, 2.004, 1.180), (96, 95, 90, 83)),
    ("hh_1952", "chr2_4"): (LEVELS, (6.579, 4.720, 1.990, 1.168), (96, 95, 90, 83)),
}


@cache
def cell(neuron, opsin="chr2_3"):
    return load_model(neuron).with_opsin(load_model(opsin))


@pytest.mark.parametrize("names", TABLES)
def test_spike_and_switch_times_are_the_papers(names):
    for u_max, time, percent in zip(*TABLES[names], strict=True):
        spike = soonest_spike(cell(*names), u_max)
        assert spike.time_ms == pytest.approx(time, rel=0.002)
        assert spike.time_ms <= spike.constant_time_ms
        (switch,) = spike.switch_times_ms or [spike.time_ms]
        assert 100 * switch / spike.time_ms == pytest.approx(percent, abs=1.5)


@pytest.mark.parametrize(
    ("neuron", "u_max", "dose"), [("fhn", 100, None), ("hh2d", 1, 0.4), ("ml", 0.056, None)]
)
@pytest.mark.needs("ipopt")
def test_the_two_methods_agree_and_pass_the_checks(neuron, u_max, dose):
    one, other = (
        soonest_spike(cell(neuron), u_max, dose=dose, method=method)
        for method in ("switching", "transcription")
    )
    assert other.time_ms == pytest.approx(one.time_ms, rel=1e-4)
    for spike in (one, other):
        check = check_spike(spike)
        assert check.resimulated_ms == pytest.approx(spike.time_ms, rel=1e-5)
        assert check.optimal and check.sign_agreement > 0.98
        assert spike.light.dose <= (dose or np.inf) * (1 + 1e-6)
        assert check.planar_singular_arcs is False


def test_the_checks_fail_a_poor_light_and_a_wrong_time():
    spike = soonest_spike(cell("ml"), 1)
    time = spike.constant_time_ms
    constant = replace(spike, time_ms=time, light=Light(np.array([time]), np.array([1.0])))
    check = check_spike(constant)
    assert check.reproduced and not check.optimal and check.sign_agreement < 0.8
    assert not check_spike(replace(spike, time_ms=spike.time_ms * 1.01)).reproduced


@pytest.mark.parametrize("seed", range(3))
def test_switched_light_fires_a_resonant_cell_that_constant_light_cannot(seed):
    resonant = cell("ml").with_values({"E_L": -17.5, "V0": -28.28916})
    spike = soonest_spike(resonant, 0.07, horizon_ms=400, seed=seed)
    assert spike.constant_time_ms is None and len(spike.switch_times_ms) >= 3
    stimulus = spike.light.sampled(0.05)
    voltage = simulate(resonant, stimulus.input, stimulus.dt).detach().numpy()
    assert 0.05 * (voltage >= 30).argmax() == pytest.approx(spike.time_ms, abs=0.1)
    assert simulate(resonant, np.full(4000, 0.07), 0.5).max() < -15


def test_light_that_is_too_weak_gives_no_spike_and_not_the_horizon():
    spike = soonest_spike(cell("fhn"), 0.001, method="transcription")
    assert (spike.time_ms, spike.light, spike.switch_times_ms) == (None, None, [])
    assert -1.2 < spike.peak < -1.1


def test_a_smaller_dose_never_spikes_sooner():
    times = [soonest_spike(cell("ml"), 1, dose=dose).time_ms for dose in (None, 10, 3, 1, 0.1)]
    assert np.diff(times).min() > 0


@pytest.mark.needs("ipopt")
def test_dim_light_beats_on_off_light_for_a_saturating_opsin_with_a_dose():
    one, other = (
        soonest_spike(cell("fhn", "opsin3_hill"), 10, dose=3, method=method)
        for method in ("switching", "transcription")
    )
    assert not check_spike(one).optimal
    assert one.constant_time_ms is None and one.light.levels.max() < 10
    assert other.time_ms < 0.99 * one.time_ms
    assert check_spike(other).optimal and check_spike(other).graded_ms > 1


@pytest.mark.needs("ipopt")
def test_ipopts_failure_is_an_error_and_no_optimum(monkeypatch):
    monkeypatch.setitem(transcription._OPTIONS, "max_iter", 1)
    with pytest.raises(SolverError, match="Maximum number of iterations"):
        soonest_spike(cell("fhn"), 1, method="transcription")


def test_the_switching_function_is_the_gain_from_a_short_pulse():
    course = Course(cell("ml").with_values({"V0": 0.5}), 1, None, 200, 30)
    path = course.path(Light(np.array([200.0]), np.array([0.0])), 200, points=2000)
    for at in (5, 20, 40):
        pulse = Light(np.array([at - 5e-5, at + 5e-5]), np.array([0.0, 1.0]))
        dark = Light(pulse.ends, np.array([0.0, 1e-12]))
        gain = (course.spike_time(dark, 1e-11) - course.spike_time(pulse, 1e-11)) / 1e-4
        assert np.interp(at, path.time, path.switching) == pytest.approx(gain, rel=0.01)


def test_the_spike_time_and_its_costate_are_torchdiffeqs_at_either_width(lanes):
    lit, light = cell("fhn"), torch.tensor(10.0).double()
    start = lit.initial_state(light).detach().requires_grad_()
    time, _ = torchdiffeq.odeint_event(
        lambda t, x: lit.dynamics(x, light),
        start,
        torch.zeros(()).double(),
        event_fn=lambda t, x: x[0] - 1.5,
        rtol=1e-7,
        atol=1e-9,
    )
    course = Course(lit, 10, None, 200, 1.5)
    path = course.path(Light(np.array([200.0]), np.array([10.0])), 200, points=2)
    assert (course.lanes, path.spike_time) == (lanes, pytest.approx(time.item(), rel=1e-5))
    assert path.costate[0] == pytest.approx(-torch.autograd.grad(time, start)[0].numpy(), rel=1e-3)


def test_the_first_bracket_of_the_four_state_opsin_is_the_papers():
    course = Course(cell("fhn", "chr2_4"), 1, None, 200, 1.5)
    v, c1, o1, o2, c2 = -0.4, 0.4, 0.3, 0.2, 0.1
    first = brackets(course.system, np.array([[v, 0.1, c1, o1, o2, c2]]), 1, course.theta)[0, 1]
    assert first[0] == pytest.approx(-(0.5 * c1 + 0.1 * 0.05 * c2) * 0.325 * (1 - v))
    assert first[3] == pytest.approx(0.5 * c1 * 0.183 + 0.5 * 0.13 * o1 + (0.002 - 0.0023) * c2)


def test_the_sparse_derivatives_are_torchs_own():
    lit, count = cell("fhn"), 2
    light = Light(np.array([3.0, 6.0]), np.array([1.0, 0.5]))
    mesh = transcription.Mesh(Course(lit, 1, 5, 200, 1.5), light, 6, count)
    program, sizes = mesh.program(), torch.from_numpy(mesh.sizes)

    def constraints(z):
        states, levels, time = (z * sizes).split([len(z) - count - 1, count, 1])
        states, gaps = states.reshape(-1, mesh.n), []
        for k in range(count):
            slopes = torch.stack(
                [lit.dynamics(x, levels[k]) for x in states[3 * k + 1 : 3 * k + 4]]
            )
            drawn = torch.from_numpy(transcription._SLOPES) @ states[3 * k : 3 * k + 4]
            gaps.append(((drawn - time / count * slopes) / sizes[: mesh.n]).flatten())
        return torch.cat([*gaps, levels.mean() * time / 6])

    z, point = mesh.start, torch.from_numpy(mesh.start)
    values, entries = program.constraints(z)
    np.testing.assert_allclose(values, constraints(point).detach(), atol=1e-10)
    jacobian = torch.func.jacrev(constraints)(point).detach()
    np.testing.assert_allclose(coo_array((entries, program.places)).toarray(), jacobian, atol=1e-10)
    weights = np.linspace(-1, 1, len(values))
    hessian = torch.func.jacrev(torch.func.grad(lambda z: constraints(z) @ torch.tensor(weights)))
    lower = coo_array((program.hessian(z, weights, 1), program.hessian_places), (len(z), len(z)))
    np.testing.assert_allclose(lower.toarray(), hessian(point).tril().detach(), atol=1e-10)


@given(st.lists(st.tuples(st.floats(0.01, 5), st.floats(0, 3)), min_size=1), st.floats(0.01, 2))
def test_sampling_keeps_the_dose_and_ends_dark(stretches, dt):
    lengths, levels = np.array(stretches).T
    samples = Light(lengths.cumsum(), levels).sampled(dt).input
    assert samples.sum() * dt == pytest.approx(lengths @ levels, abs=1e-9)
    assert samples[-1] == 0 and samples.min() >= 0 and samples.max() <= levels.max()


@pytest.mark.parametrize(
    "bad", [{"u_max": 0}, {"dose": -1}, {"threshold": -5}, {"horizon_ms": 1e9}, {"method": "x"}]
)
def test_an_impossible_setting_is_refused_by_name(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        soonest_spike(cell("fhn"), **{"u_max": 1} | bad)
