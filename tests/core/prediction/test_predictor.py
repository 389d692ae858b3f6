"""The prediction path, against SciPy, closed forms, and the plain way of doing each shortcut."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from scipy.integrate import solve_ivp
from torch import nn

import odesim
from odesim import Recording, Stimulus, load_model
from odesim.models.files import parse_model
from odesim.prediction.baseline import Baseline
from odesim.prediction.experiment import Experiment, resting_input
from odesim.prediction.observation import IN_KERNEL, Observation
from odesim.prediction.predictor import Predictor
from odesim.prediction.replay import Replay
from odesim.prediction.stages import bessel_delay_ms
from odesim.solvers import respond

OPEN, CLOSE, PEAK = 1.5, 0.2, -2.0
TWO_STATES = f"""
states: [C, O]
start: C
parameters: {{a: {OPEN}, b: {CLOSE}, g: {PEAK}}}
transitions: {{C -> O: a * u, O -> C: b}}
output: g * O
"""
STEP = Stimulus(np.repeat([0.0, 1.0], [20, 180]), 0.05)


def step_response(time):
    rate = OPEN + CLOSE
    return PEAK * OPEN / rate * -np.expm1(-rate * (np.asarray(time) - 1).clip(0))


def seen_through(**rig):
    return Replay(parse_model(TWO_STATES), Observation(**rig)).predict(STEP)


@pytest.mark.parametrize("hz", [500, 2000, 10_000])
def test_the_filter_is_scipys_four_pole_bessel(hz):
    fine = np.arange(200 * 50) * 0.001
    bessel = signal.bessel(4, 2 * np.pi * hz / 1000, analog=True, norm="mag")
    expected = signal.lsim(bessel, step_response(fine), fine)[1][::50]
    assert seen_through(known_filter_ms=bessel_delay_ms(hz)) == pytest.approx(expected, abs=2e-3)


def test_series_resistance_is_the_circuit_of_a_pipette_and_a_membrane():
    mohm, nf, drive = 6.0, 0.04, 60.0

    def charging(time, error_mv):
        return (step_response(time) * (1 + error_mv / drive) - error_mv / mohm) / nf

    error_mv = solve_ivp(charging, (0, 10), [0.0], t_eval=STEP.time, max_step=0.01, rtol=1e-9).y[0]
    seen = seen_through(known_clamp_ms=mohm * nf, compression=mohm / drive)
    assert seen == pytest.approx(error_mv / mohm, abs=2e-3)


def test_a_latency_shifts_without_smoothing():
    error = seen_through(lag_ms=0.3, latency_share=1.0) - step_response(STEP.time - 0.3)
    # The corner at the onset is the one place that no rational function can shift exactly.
    assert np.abs(error).max() < 0.1 * 0.3 * abs(PEAK * OPEN)
    assert np.abs(error[STEP.time > 2]).max() < 1e-3


def test_an_ideal_observation_gives_the_bare_model_bit_for_bit():
    assert np.array_equal(seen_through(), respond(parse_model(TWO_STATES), STEP))


@pytest.mark.parametrize("retention", [1.0, 0.3])
def test_a_gap_is_the_same_as_darkness_within_one_long_sweep(retention):
    model = load_model("opsin3_hill").with_values({"Gr0": 0.01})
    light = Stimulus(np.repeat([0, 2.0], [10, 90]), 0.5)
    recording = Recording(light, np.zeros(100), repeats=np.zeros((2, 100)), gap_ms=120.0)
    rig = Observation(retention=retention, rundown=0.1, retention_ms=120.0)
    predictor = Predictor(model, Experiment.of([recording], each_repeat=True), rig)
    first, second = (y[0, :, 0].numpy() for y in predictor.traces(predictor.theta))
    long = respond(model, Stimulus(np.r_[light.input, np.zeros(240), light.input], 0.5))
    assert first == pytest.approx(long[:100], abs=1e-8)
    # The response is linear in the state that a sweep starts from.
    remembered = retention * long[-100:] + (1 - retention) * long[:100]
    assert second == pytest.approx(0.9 * remembered, abs=1e-8)


class Saturating(odesim.Model):
    """It is not linear in its states, so it takes adaptive steps."""

    states = ("x",)

    def __init__(self):
        super().__init__()
        self.rate, self.size = (nn.Parameter(torch.tensor(v).double()) for v in (0.02, -1.5))

    def dynamics(self, x, u):
        return u * (1 - x * x) - self.rate * x

    def output(self, x, u):
        return self.size * x[0]


def random_experiment(seed):
    random, recordings = np.random.default_rng(seed), []
    for repeats in random.integers(1, 4, size=random.integers(1, 4)):
        u = np.r_[np.zeros(8), random.choice([0, 0.3, 1.0], 6).repeat(random.integers(1, 25))]
        sweeps = random.standard_normal((repeats, len(u)))
        rest, gap = random.choice([None, 0.0, 30.0, 450.0], 2)
        mask = random.random(len(u)) < 0.9 if random.random() < 0.5 else None
        stimulus = Stimulus(u, random.choice([0.1, 0.25]))
        pauses = {"rest_ms": rest, "gap_ms": gap}
        recordings.append(Recording(stimulus, sweeps.mean(0), mask=mask, repeats=sweeps, **pauses))
    values = random.uniform(0.05, 0.9, 8) * [1, 0.1, 0.3, 0.5, 1, 1, 0.2, 0.2]
    baseline = Baseline(True, bool(seed % 2), (50.0,) * (seed % 3 > 0))
    rig = Observation(*values, retention_ms=30.0, baseline=baseline, free=IN_KERNEL)
    return Experiment.of(recordings, each_repeat=True), rig


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.booleans(), st.booleans())
def test_the_kernel_agrees_with_differences_of_simulations(seed, linear, adjusted):
    (experiment, rig), model = random_experiment(seed), load_model("opsin3_hill")
    model = model.with_values({"Gr0": 0.002}) if linear else Saturating()
    if adjusted:
        free = (*IN_KERNEL[1:3], "delay_ms", "offset", "gain 1")
        rig = replace(rig, delay_ms=0.33, offset=0.1, gains=(1.0, 0.8), free=free)
    count = len(model.values())
    predictor = Predictor(model, experiment, rig, range(count))
    expected = 0
    for sweep, exact, differenced in zip(
        experiment.sweeps,
        predictor.jacobians(predictor.theta),
        predictor._differenced(predictor.theta),
        strict=True,
    ):
        torch.testing.assert_close(exact, differenced, rtol=1e-3, atol=1e-4)
        root = np.sqrt(sweep.weight)[:, None]
        v, shapes = exact[0, :, 0].numpy() * root, rig.baseline.shapes(sweep) * root
        v -= shapes @ np.linalg.lstsq(shapes, v, rcond=1e-3)[0]
        expected = expected + v.T @ v
    gram = predictor.gram(predictor.theta, torch.ones(1, count + len(rig.free)).double())
    assert gram[0].numpy() == pytest.approx(expected, rel=1e-6, abs=1e-8)


def test_gradients_reach_the_input_through_the_rig():
    experiment, rig = random_experiment(1)
    predictor = Predictor(parse_model(TWO_STATES), experiment, rig)
    u = torch.linspace(0.2, 1, 12, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda u: predictor.respond(u, 0.1, predictor.theta[0]), u)


def test_a_model_with_two_named_inputs_goes_through_the_same_path():
    class LightAndVoltage(Saturating):
        inputs = ("light", "voltage")

        def dynamics(self, x, u):
            return u[0] * (1 - x) - self.rate * x

        def output(self, x, u):
            return x[0] * u[1] / 60

    u = np.c_[np.repeat([0, 1.0], 20), np.full(40, -60.0)]
    recording = Recording(Stimulus(u, 0.5), np.zeros(40), repeats=np.zeros((2, 40)), gap_ms=50.0)
    rig = Observation(retention=1.0, retention_ms=50.0)
    predictor = Predictor(LightAndVoltage(), Experiment.of([recording], True), rig, [0])
    left = -np.expm1(-1.02 * 10) / 1.02 * np.exp(-0.02 * 50)
    assert predictor.traces(predictor.theta)[1][0, 0, 0] == pytest.approx(-left)
    assert list(predictor.jacobians(predictor.theta))[1][0, 0, 0, -1] == pytest.approx(-left)


def test_a_replay_goes_on_from_where_its_recordings_left_the_cell():
    _, rig = random_experiment(5)
    light = Stimulus(np.repeat([0, 1.0], [10, 90]), 0.2)
    one = Recording(light, np.zeros(100), repeats=np.zeros((3, 100)), rest_ms=40.0, gap_ms=30.0)
    fresh = Replay(load_model("opsin4_hill"), replace(rig, baseline=Baseline()))
    together = fresh.through([one, one, one])[1]
    after = fresh.through([one])[0].through([one])[0]
    assert after.predict(light) == pytest.approx(together[2].prediction, abs=1e-12)
    assert np.abs(together[2].prediction - together[0].prediction).max() > 0.01


@pytest.mark.parametrize(
    ("u", "rest"),
    [([0, 2, 0], 0), ([2, 2, 0], 0), ([2, 2, 2], 0), ([0.5, 2, 0.5], 0.5), ([-80, 20, -40], -80)],
)
def test_the_gap_is_dark_unless_the_sweep_rests_at_another_level(u, rest):
    assert resting_input(np.array(u, dtype=float)[:, None]) == rest
