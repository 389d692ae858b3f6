import numpy as np
import pytest

from odesim import Channel, Stimulus
from odesim.hardware import NidaqRig, Repetition
from odesim.hardware.health import HealthLimits, examine, relative_response
from odesim.hardware.sweeps import average
from odesim.solvers import respond

LIMITS = HealthLimits()


@pytest.fixture
def acquire(step, closed_form):
    """Makes a recording of five noisy repeats, in nA or in another unit."""
    random = np.random.default_rng(0)

    def make(level=2.0, holding=-0.03, noise=0.01, gain=1.0, unit="nA", scale=1.0):
        sweeps = gain * closed_form(level) + holding + random.normal(0, noise, (5, 400))
        return average(step(level), scale * sweeps, Channel("current", unit))

    return make


def test_holding_current_and_noise_are_measured_at_rest(acquire):
    health = examine(acquire(), limits=LIMITS)
    assert health.holding == pytest.approx(-0.03, abs=0.002)
    assert health.noise == pytest.approx(0.01, rel=0.25)
    assert health.problem is None


@pytest.mark.parametrize(("unit", "scale"), [("nA", 1), ("pA", 1e3), ("A", 1e-9)])
def test_half_a_nanoampere_of_leak_ends_the_run_in_any_unit(acquire, unit, scale):
    first = [examine(acquire(unit=unit, scale=scale))]
    assert not examine(acquire(holding=-0.45, unit=unit, scale=scale), first, LIMITS).problem
    assert (
        "holding" in examine(acquire(holding=-0.6, unit=unit, scale=scale), first, LIMITS).problem
    )


def test_a_seal_that_breaks_during_the_last_repeat_is_noticed(acquire):
    sound = acquire()
    sweeps = sound.sweeps.copy()
    sweeps[-1, 250:] -= 2
    broken = average(sound.stimulus, sweeps, sound.channel)
    assert "holding" in examine(broken, [examine(sound)], LIMITS).problem


def test_a_dim_stimulus_is_no_rundown_even_if_one_model_expected_more(acquire, two_states):
    first, dim = acquire(), acquire(level=0.1)
    wrong = two_states.with_values({"k_open": 50.0})
    models = [lambda s, model=model: respond(model, s) for model in (wrong, two_states)]
    assert relative_response(dim, first, models[:1]) < 0.5
    response = relative_response(dim, first, models)
    assert response == pytest.approx(1, abs=0.02)
    assert not examine(dim, [examine(first)], LIMITS, response).problem
    assert relative_response(acquire(0.1, gain=0.3), first, models[1:]) == pytest.approx(0.3, 0.05)


def test_light_that_is_on_from_the_first_sample_is_no_baseline():
    sweeps = np.c_[np.ones((2, 20)), np.full((2, 30), 5.0)]
    lit = average(Stimulus(np.r_[np.ones(15), np.zeros(15)], 0.1), sweeps, Channel("current"))
    np.testing.assert_array_equal(lit.output, 4)


@pytest.mark.parametrize(
    ("fault", "key"),
    [
        ("lost_cell", "max_holding_shift"),
        ("noise", "max_noise_rise"),
        ("clipping", "max_clipped"),
        ("rundown", "min_response"),
    ],
)
def test_each_fault_of_the_cell_is_named(simulated, two_states, step, fault, key):
    with simulated(noise=0.002) as device, NidaqRig(device.settings, Repetition(5, 0)) as rig:
        first, sound = rig.record(step()), rig.record(step(1.0))
        device.inject(fault)
        rig.record(step())
        bad = rig.record(step(3.0))
        assert device.output() == 0

    def problem(recording):
        response = relative_response(recording, first, [lambda s: respond(two_states, s)])
        return examine(recording, [examine(first)], LIMITS, response).problem

    assert problem(sound) is None
    assert key in problem(bad)
