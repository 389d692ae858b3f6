import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from odesim import InputError, Model, Stimulus, load_model
from odesim.hardware import Repetition, VirtualCell
from odesim.hardware.virtual.channel_noise import noisy_occupancies
from odesim.solvers import respond

PULSE = Stimulus(np.repeat([0.0, 10, 0, 1], 50), 0.2)


class Binding(Model):
    """Opens at a rate that may depend on the open share, which makes it nonlinear."""

    states, occupancies = ("C", "O"), True

    def __init__(self, cooperative):
        super().__init__()
        self.cooperative = cooperative

    def initial_state(self, u):
        return u.new_tensor([0.75, 0.25])

    def dynamics(self, x, u):
        opening = 0.1 * u * (1 + x[1]) if self.cooperative else 0.1 * u
        flux = opening * x[0] - 0.3 * x[1]
        return torch.stack([-flux, flux])

    def output(self, x, u):
        return x[1]


@pytest.fixture(scope="module")
def opsin4():
    return load_model("opsin4")


@pytest.mark.parametrize(("repeats", "tau"), [(1, 0), (5, 0), (5, 1.0)])
def test_the_average_has_the_stated_deviation_and_correlation_time(opsin4, repeats, tau):
    long = Stimulus(np.ones(50_000), 0.2)
    recording = VirtualCell(opsin4, 0.01, noise_tau_ms=tau, protocol=Repetition(repeats)).record(
        long
    )
    noise = recording.output - respond(opsin4, long)
    assert recording.output == pytest.approx(recording.repeats.mean(axis=0))
    assert noise.std() == pytest.approx(0.01, rel=0.03)
    assert np.corrcoef(noise[5:], noise[:-5])[0, 1] == pytest.approx(tau / np.e, abs=0.03)


def test_each_recording_has_its_own_noise_which_the_seed_and_count_decide(opsin4):
    cell, resumed, other = (VirtualCell(opsin4, 0.01, s, channel_noise=0.01) for s in (3, 3, 4))
    first, second = cell.record(PULSE).output, cell.record(PULSE).output
    resumed.recorded = other.recorded = 1
    assert (resumed.record(PULSE).output == second).all()
    assert (other.record(PULSE).output != second).all()
    assert (first != second).all()


def test_channel_noise_has_the_stationary_variance_and_memory_of_equation_10():
    # For two states Eq. 10 is the Wright-Fisher diffusion, whose variance is p(1−p)α²/(2λ + α²).
    cell = VirtualCell(Binding(False), channel_noise=0.2, protocol=Repetition(200))
    paths = cell.record(Stimulus(np.ones(4000), 0.05)).repeats[:, 400:]
    assert paths.mean() == pytest.approx(0.25, abs=0.003)
    assert paths.var() == pytest.approx(0.25 * 0.75 * 0.04 / (0.8 + 0.04), rel=0.05)
    memory = np.corrcoef(paths[:, 50:].ravel(), paths[:, :-50].ravel())[0, 1]
    assert memory == pytest.approx(np.exp(-0.4 * 2.5), abs=0.03)


def test_channel_noise_is_unbiased_and_absent_before_the_light(opsin4):
    recording = VirtualCell(opsin4, channel_noise=0.1, protocol=Repetition(1000)).record(PULSE)
    assert not recording.repeats[:, :51].any()
    error = np.abs(recording.output - respond(opsin4, PULSE))
    assert (error <= 4.5 * recording.repeats.std(axis=0) / np.sqrt(1000)).all()


def test_faint_channel_noise_follows_a_nonlinear_scheme():
    model = Binding(True)
    output = VirtualCell(model, channel_noise=1e-5).record(PULSE).output
    assert output == pytest.approx(respond(model, PULSE), abs=1e-4)


@given(st.floats(1e-9, 0.7), st.floats(0, 1e4), st.integers(0, 100))
def test_occupancies_stay_valid_at_any_strength(opsin4, alpha, light, seed):
    stimulus = Stimulus(light * PULSE.input[::4], 0.2)
    paths = noisy_occupancies(opsin4, stimulus, alpha, 3, np.random.default_rng(seed))
    assert paths.min() >= 0
    assert paths.sum(axis=-1) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("opsin4", {"noise": -1}, "noise"),
        ("opsin4", {"channel_noise": 5}, "too strong"),
        ("hh", {"channel_noise": 0.01}, "not occupancies"),
    ],
)
def test_impossible_noise_is_refused(name, settings, cause):
    with pytest.raises(InputError, match=cause):
        VirtualCell(load_model(name), **settings).record(PULSE)
