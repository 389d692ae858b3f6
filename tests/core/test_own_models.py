"""Models that users write as subclasses."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import odesim
from odesim import simulate

pytestmark = pytest.mark.filterwarnings("error:.*cannot be compiled")
GLOBAL_RATE = 1.0


class Oscillator(odesim.Model):
    """Van der Pol, with a force and a drift as inputs."""

    states, inputs, outputs = ("x", "v"), ("force", "drift"), ("x", "energy")

    def __init__(self, mu=1.5):
        super().__init__()
        self.mu = nn.Parameter(torch.tensor(mu, dtype=torch.float64))
        self.begin = nn.Parameter(torch.tensor([2.0, 0.0]))

    def initial_state(self, u):
        return self.begin

    def dynamics(self, x, u):
        position, speed = x
        return torch.stack([speed + u[1], self.mu * (1 - position**2) * speed - position + u[0]])

    def output(self, x, u):
        return torch.stack([x[0], x.square().sum() / 2])


def oscillator_by_scipy(mu, u, dt):
    x, y = np.array([2.0, 0.0]), []
    for force, drift in u:
        y.append([x[0], x @ x / 2])

        def slope(t, x, force=force, drift=drift):
            return [x[1] + drift, mu * (1 - x[0] ** 2) * x[1] - x[0] + force]

        x = solve_ivp(slope, (0, dt), x, "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    return np.array(y)


class Leak(odesim.Model):
    states = ("x",)

    def dynamics(self, x, u):
        return u - x

    def output(self, x, u):
        return x[0]


@pytest.mark.parametrize(
    ("solver", "mu"), [("compiled", 1.5), ("compiled", 1000.0), ("torchdiffeq", 1.5)]
)
def test_a_model_with_two_inputs_and_two_outputs_agrees_with_radau(solver, mu):
    u = np.random.default_rng(0).normal(size=(2, 6, 2))
    with torch.no_grad():
        y = simulate(Oscillator(mu), u, 0.5, solver=solver).numpy()
    assert y.shape == (2, 6, 2)
    assert np.abs(y[1] - oscillator_by_scipy(mu, u[1], 0.5)).max() < 1e-6


def test_both_solvers_give_a_nonlinear_model_the_same_gradients():
    model = Oscillator()
    u = torch.tensor(np.random.default_rng(1).normal(size=(5, 2)), requires_grad=True)
    compiled, reference = (
        torch.autograd.grad(simulate(model, u, 0.3, solver=solver).sum(), [u, *model.parameters()])
        for solver in ("compiled", "torchdiffeq")
    )
    for ours, theirs in zip(compiled, reference, strict=True):
        assert torch.allclose(ours, theirs, atol=1e-5)


def test_the_default_step_of_a_nonlinear_model_is_of_fifth_order():
    def error(steps):
        y = simulate(Oscillator(), np.zeros((steps + 1, 2)), 1 / steps, tolerance=1e9)
        return np.abs(
            y[-1].detach().numpy() - oscillator_by_scipy(1.5, np.zeros((2, 2)), 1)[1]
        ).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(5, abs=0.4)


@pytest.mark.parametrize("dt", [0.002, 0.3])
def test_gradients_hold_in_a_batch_where_only_some_lanes_are_stiff(dt):
    theta = torch.tensor([[mu, 2.0, 0.1] for mu in (0.5, 30, 3000)]).double().requires_grad_()
    u = torch.tensor(np.random.default_rng(0).normal(size=(6, 2)), requires_grad=True)

    def run(theta, u):
        return simulate(Oscillator(), u, dt, parameters=theta, tolerance=1e-11)

    assert torch.autograd.gradcheck(run, (theta, u), eps=1e-4, fast_mode=True)
    assert torch.allclose(run(theta, u), torch.stack([run(row, u) for row in theta]), atol=1e-13)


def test_a_linear_model_with_a_constant_term_is_solved_exactly():
    y = simulate(Leak(), np.full(5, 3.0), 2.0, method="exact")
    assert y.tolist() == pytest.approx(3 * (1 - np.exp(-2.0 * np.arange(5))), abs=1e-14)


def test_exact_steps_are_refused_for_a_nonlinear_model():
    with pytest.raises(odesim.InputError, match="linear"):
        simulate(Oscillator(), np.zeros((3, 2)), 0.1, method="exact")


FUNCTIONS = {
    "exp": lambda u: torch.exp(100 * u),
    "expm1": lambda u: torch.expm1(u**9),
    "log": lambda u: torch.log(u.abs() ** 90) + torch.log1p(u * u * 1e-12) + u.abs().log10(),
    "trigonometry": lambda u: u.sin() + u.cos() * u.tan() + u.sinh() / u.cosh(),
    "activations": lambda u: u.tanh() + u.sigmoid() + nn.functional.softplus(u) + u.relu(),
    "powers": lambda u: 2**u + u.abs() ** u + u**-3 + u.abs().sqrt() + u ** (u + 9).clamp(max=3),
    "choices": lambda u: torch.where((u > 0) & ~(u >= 2), u, u.clamp(-1, 3)).maximum(-u / 9),
    "linoid": lambda u: odesim.linoid(u**5),
    "matrices": lambda u: (
        (torch.stack([u, u * u]) @ torch.eye(2).double().flip(0)).cumsum(0).mean()
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_compiled_functions_have_the_values_and_slopes_of_torch(name):
    class Through(Leak):
        def output(self, x, u):
            return FUNCTIONS[name](u)

    u = torch.tensor(np.random.default_rng(0).uniform(-4, 4, (9, 20)), requires_grad=True)
    ours, theirs = simulate(Through(), u, 1.0), torch.vmap(torch.vmap(FUNCTIONS[name]))(u)
    assert torch.allclose(ours, theirs, rtol=1e-12, atol=0)
    slopes = [torch.autograd.grad(y.sum(), u)[0] for y in (ours, theirs)]
    assert torch.allclose(*(s.nan_to_num(0, 0, 0)[theirs < 1e300] for s in slopes), rtol=1e-9)


def test_a_neural_network_and_code_that_fills_a_tensor_in_place_compile():
    class Learned(odesim.Model):
        states = ("a", "b")

        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))

        def dynamics(self, x, u):
            slope = torch.zeros(2, dtype=x.dtype)
            slope[0] = self.net(torch.cat([x, u[None]]))[0]
            slope[1] += x[..., 0] - x[..., 1]
            return slope

        def output(self, x, u):
            return x[1]

    torch.manual_seed(0)
    model, u = Learned(), [1.0, -1.0, 0.5, 0.5]
    compiled, reference = (simulate(model, u, 0.5, solver=s) for s in ("compiled", "torchdiffeq"))
    assert torch.allclose(compiled, reference, atol=1e-7)


def test_a_model_that_branches_on_a_value_falls_back_with_a_notice():
    class Rectified(Leak):
        def dynamics(self, x, u):
            return u - x if u > 0 else -2 * x

    with pytest.warns(UserWarning, match="Rectified cannot be compiled .* branches"):
        y = simulate(Rectified(), [[1.0, -1.0, 0.0]] * 2, 1.0)
    assert y[1].tolist() == pytest.approx([0, 1 - np.exp(-1), (1 - np.exp(-1)) * np.exp(-2)])


def test_attributes_and_globals_changed_after_the_first_call_are_seen(monkeypatch):
    class Tuned(Leak):
        gain = 1.0

        def dynamics(self, x, u):
            return self.gain * u - GLOBAL_RATE * x

    def settled():
        return simulate(model, [1.0, 1.0], 1e3)[1].item()

    model = Tuned()
    assert settled() == pytest.approx(1)
    Tuned.gain = 2.0
    assert settled() == pytest.approx(2)
    model.gain = 3.0
    assert settled() == pytest.approx(3)
    monkeypatch.setitem(globals(), "GLOBAL_RATE", 6.0)
    assert settled() == pytest.approx(0.5)


def test_dynamics_of_the_wrong_length_are_named():
    class Short(Leak):
        states = ("x", "y", "z")

        def dynamics(self, x, u):
            return x[:2]

    with pytest.raises(odesim.InputError, match="dynamics gives 2 values where 3"):
        simulate(Short(), [1.0], 1.0)
