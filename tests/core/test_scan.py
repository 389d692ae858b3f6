import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from torch import nn

import odesim
from odesim import InputError, Model, load_model, simulate
from odesim.models.layout import Layout
from odesim.prediction.batch import BatchPredictor, Cells, Engine
from odesim.prediction.experiment import Experiment, Sweep
from odesim.prediction.observation import Observation
from odesim.prediction.predictor import Predictor
from odesim.solvers import scan

CHANNEL = """\
name: channel
input: V
states: [C, O, I]
start: steady
parameters: {a: 0.1, b: 4.0, c: 0.07, g: 2.0}
transitions:
  C -> O: a * (V + 40) / (1 - exp(-(V + 40) / 10))
  O -> C: b * exp(-(V + 65) / 18)
  O -> I: 1 / (1 + exp(-(V + 35) / 2))
  I -> C: c * exp(-(V + 65) / 20)
output: g * O * (V - 50)
"""


class Spring(Model):
    """Linear with a constant term, two inputs and two outputs, and no conserved total."""

    states, inputs, outputs = ("x", "v"), ("force", "damping"), ("position", "energy")

    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(3.0, dtype=torch.float64))

    def dynamics(self, x, u):
        return torch.stack([x[1], u[0] - self.k * x[0] - u[1] * x[1]])

    def output(self, x, u):
        return torch.stack([x[0], x[1] ** 2])


class Logistic(Model):
    states = ("x",)

    def dynamics(self, x, u):
        return u - x * x

    def output(self, x, u):
        return x[0]


def light(*shape):
    random = np.random.default_rng(0)
    return torch.from_numpy(random.uniform(0, 10, shape) * (random.random(shape) < 0.6))


def with_gradients(model, u, **how):
    theta = Layout(model).vector().detach().requires_grad_()
    u = u.clone().requires_grad_()
    y = simulate(model, u, 0.1, parameters=theta, **how)
    return y.detach().double(), *torch.autograd.grad(y.square().mean(), (theta, u))


def assert_same(ours, theirs, tolerance):
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).abs().max() <= tolerance * b.abs().max()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
@pytest.mark.parametrize(
    ("name", "method"),
    [("opsin3", "rk4"), ("opsin4", "euler"), ("opsin6", "auto"), ("opsin4_hill", "auto")],
)
def test_outputs_and_gradients_are_those_of_compiled(name, method, dtype, tolerance):
    model, u = load_model(name), light(301)
    assert simulate(model, u[:2], 0.1, solver="scan", dtype=dtype).dtype == dtype
    assert_same(
        with_gradients(model, u, solver="scan", method=method, dtype=dtype),
        with_gradients(model, u, solver="compiled", method=method),
        tolerance,
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_a_voltage_gated_scheme_agrees_at_its_singular_and_extreme_voltages(
    tmp_path, dtype, tolerance
):
    (tmp_path / "channel.yaml").write_text(CHANNEL)
    model = load_model(tmp_path / "channel.yaml")
    volts = torch.tensor([-80.0, -40, 20, -250, 0], dtype=torch.float64).repeat_interleave(20)
    assert_same(
        with_gradients(model, volts, solver="scan", dtype=dtype),
        with_gradients(model, volts, solver="compiled"),
        tolerance,
    )


def test_a_forced_spring_follows_its_closed_form_from_a_given_start():
    u = np.tile([1.5, 0.0], (200, 1))
    y = simulate(Spring(), u, 0.05, solver="scan", start=[1.0, 0.0]).detach().numpy()
    phase = np.sqrt(3) * 0.05 * np.arange(200)
    np.testing.assert_allclose(y[:, 0], 0.5 + 0.5 * np.cos(phase), atol=1e-12)
    np.testing.assert_allclose(y[:, 1], 0.75 * np.sin(phase) ** 2, atol=1e-12)


@given(st.lists(st.floats(-4, 4), min_size=3, max_size=3), st.sampled_from([64, 32]))
def test_occupancies_are_valid_and_right_at_any_stiffness(exponents, bits):
    a, b, c = rates = [10.0**e for e in exponents]
    dtype, tolerance = {64: (torch.float64, 1e-9), 32: (torch.float32, 2e-5)}[bits]
    model = load_model("opsin3")
    how = {"solver": "scan", "dtype": dtype, "states": True, "parameters": [*rates, 1.0]}
    x = simulate(model, np.ones(500), 0.1, **how).numpy()
    assert x.min() >= 0
    assert np.abs(x.sum(1) - 1).max() < tolerance
    order = [model.states.index(state) for state in "COD"]
    exact = expm(np.array([[-a, 0, c], [a, -b, 0], [0, b, -c]]) * 49.9)[:, 0]
    np.testing.assert_allclose(x[-1, order], exact, atol=tolerance)


def test_one_sample_of_light_in_ten_seconds_is_not_stepped_over():
    u = np.zeros(100_000)
    u[70_001] = 10
    with torch.no_grad():
        y = simulate(load_model("opsin3"), u, 0.1, solver="scan")
        assert_same([y], [simulate(load_model("opsin3"), u, 0.1)], 1e-12)
    assert y.abs().max() > 0.1


@pytest.mark.parametrize("shape", [(1,), (1, 1), (2, 3, 5), (0, 4)])
def test_any_batch_shape_and_integer_input_work(shape):
    u = light(*shape).long()
    y = simulate(load_model("opsin4"), u, 0.1, solver="scan")
    torch.testing.assert_close(y, simulate(load_model("opsin4"), u, 0.1))


def test_a_row_that_diverges_spoils_no_other():
    model = load_model("opsin3")
    theta = Layout(model).vector().detach() * torch.tensor([[1.0], [1e30]])
    y = simulate(model, light(50), 0.1, solver="scan", parameters=theta)
    assert not y[1].isfinite().all()
    assert_same([y[0]], [simulate(model, light(50), 0.1)], 1e-12)


def test_chunks_bound_what_the_backward_pass_keeps_and_change_no_result(monkeypatch):
    def run():
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: kept.append(t.numel()) or t, lambda t: t
        ):
            return with_gradients(load_model("opsin4"), light(2, 150), solver="scan"), sum(kept)

    whole, everything = run()
    monkeypatch.setitem(scan.CHUNK_NUMBERS, "cpu", 50_000)
    chunked, little = run()
    assert_same(chunked, whole, 1e-12)
    assert little < everything / 50


RIG = Observation(delay_ms=0.7, offset=0.1, gains=(1, 0.8), free=("delay_ms", "offset", "gain 1"))


@pytest.mark.parametrize("hold", [1, 4, 7])
def test_the_gram_matrix_of_held_levels_is_that_of_the_compiled_sensitivities(hold, monkeypatch):
    monkeypatch.setitem(scan.CHUNK_NUMBERS, "cpu", 60_000)
    model, free = load_model("opsin3"), [0, 2, 3]
    levels, target = light(2, 2, 9, 1), light(2, 2, 9 * hold - 1, 1)
    theta = Layout(model).vector().detach() * (1 + light(2, 3, 4))
    engine = Engine(torch.device("cpu"), torch.float64, "scan", hold, 9 * hold - 1, 0.5)
    batch = BatchPredictor(model, engine, "auto", RIG, free, Cells(levels[..., 0], target))
    rig, slopes = batch.theta[:, 4:].expand(3, -1), torch.ones(3, len(batch.places)).double()
    theta = torch.cat([theta, rig.expand(2, -1, -1)], 2)
    ours = batch.gram(theta.flatten(0, 1), slopes.repeat(2, 1)).unflatten(0, (2, 3))
    for index, (u, y) in enumerate(zip(levels, target, strict=True)):
        u, ones = u.repeat_interleave(hold, 1)[:, :-1].numpy(), np.ones(y.shape[1])
        sweeps = [Sweep(0.5 * ones, u[n], y[n].numpy(), ones, n) for n in range(2)]
        compiled = Predictor(model, Experiment(tuple(sweeps)), RIG, free).gram(theta[index], slopes)
        assert_same([ours[index]], [compiled], 1e-11)


def test_off_the_cpu_scan_is_the_default_and_reads_no_value():
    # A tensor on the meta device has no values, so any read by the host would raise.
    model = load_model("opsin6_hill").to("meta")
    u = torch.empty(3, 100, device="meta", requires_grad=True)
    y = odesim.simulate(model, u, 0.1, dtype=torch.float32)
    y.sum().backward()
    assert (y.device.type, y.dtype, y.shape) == ("meta", torch.float32, (3, 100))
    assert u.grad.is_meta
    assert all(p.grad.is_meta for p in model.parameters() if p.requires_grad)


def test_a_nonlinear_model_falls_back_with_a_notice():
    with pytest.warns(UserWarning, match="not linear"):
        y = simulate(Logistic(), np.ones(5), 0.1, solver="scan")
    np.testing.assert_allclose(y, np.tanh(0.1 * np.arange(5)), atol=1e-7)


@pytest.mark.parametrize("how", [{"method": "rosenbrock"}, {"dtype": torch.float16}])
def test_what_scan_cannot_do_is_refused(how):
    with pytest.raises(InputError):
        simulate(load_model("opsin3"), [1.0], 0.1, solver="scan", **how)
