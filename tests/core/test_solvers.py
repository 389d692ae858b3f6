import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import odesim
from odesim import InputError, simulate
from odesim.models.files import parse_model

SOLVERS = ["compiled", "torchdiffeq"]
TWO_STATES = """
states: [C, O]
start: C
parameters: {a: 0.3, b: 0.1}
transitions: {C -> O: a * u, O -> C: b}
output: O
"""
RING = """
states: [A, B, C]
start: A
parameters: {k1: 1, k2: 1, k3: 1, k4: 1}
transitions: {A -> B: k1 * u, B -> A: k2, B -> C: k3, C -> A: k4}
output: B + C / 2
"""


def ring_by_scipy(rates, u, dt):
    k1, k2, k3, k4 = rates
    x, states = np.array([1.0, 0, 0]), []
    for level in u:
        states.append(x)
        x = (
            expm(dt * np.array([[-k1 * level, k2, k4], [k1 * level, -k2 - k3, 0], [0, k3, -k4]]))
            @ x
        )
    return np.array(states)


@pytest.mark.parametrize("solver", SOLVERS)
def test_two_state_channel_relaxes_at_the_sum_of_its_rates(solver):
    y = simulate(parse_model(TWO_STATES), torch.full((50,), 2.0), 0.1, solver=solver)
    time = 0.1 * np.arange(50)
    assert y.tolist() == pytest.approx(0.6 / 0.7 * (1 - np.exp(-0.7 * time)), abs=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_sample_of_light_in_ten_seconds_of_dark_is_not_stepped_over(solver):
    u = torch.zeros(10_000)
    u[7000] = 10
    with torch.no_grad():
        y = simulate(parse_model(TWO_STATES), u, 1.0, solver=solver)
    assert y[7000] == 0
    assert y[7001].item() == pytest.approx(3 / 3.1 * (1 - np.exp(-3.1)), abs=1e-7)


@pytest.mark.parametrize(
    ("solver", "method"),
    [("compiled", "auto"), ("compiled", "rosenbrock"), ("torchdiffeq", "auto")],
)
def test_rates_eight_decades_apart_give_the_right_states(solver, method):
    rates, u = [1e4, 3e3, 1.0, 1e-4], np.repeat([1.0, 0, 0.5], 8)
    x = simulate(
        parse_model(RING), u, 0.1, solver=solver, method=method, parameters=rates, states=True
    )
    assert np.abs(x.numpy() - ring_by_scipy(rates, u, 0.1)).max() < 1e-7


@pytest.mark.parametrize("fast", [1e8, 1e16, 1e24])
def test_a_rate_of_any_size_has_the_output_and_gradient_of_its_limit(fast):
    # A and B are then at equilibrium at once, and drain into C at half of k3.
    theta = torch.tensor([fast, fast, 1.0, 0.0], dtype=torch.float64, requires_grad=True)
    c = simulate(parse_model(RING), np.ones(11), 0.1, parameters=theta, states=True)[-1, 2]
    c.backward()
    assert c.item() == pytest.approx(1 - np.exp(-0.5), rel=1e-7)
    assert theta.grad[2].item() == pytest.approx(0.5 * np.exp(-0.5), rel=1e-7)


@given(
    st.lists(st.floats(-4, 4), min_size=4, max_size=4),
    st.lists(st.sampled_from([0.0, 0.01, 1.0, 10.0]) | st.floats(0, 10), min_size=1, max_size=40),
)
def test_occupancies_are_right_never_negative_and_sum_to_one(decades, u):
    rates = 10.0 ** np.array(decades)
    x = simulate(parse_model(RING), u, 0.1, parameters=rates, states=True).numpy()
    assert x.min() >= 0
    assert np.abs(x.sum(axis=1) - 1).max() < 1e-10
    assert np.abs(x - ring_by_scipy(rates, u, 0.1)).max() < 1e-9


@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4), st.integers(34, 60))
def test_occupancies_under_an_input_that_keeps_changing_are_right(decades, samples):
    rates, u = 10.0 ** np.array(decades), 1 + np.sin(np.arange(samples))
    x = simulate(parse_model(RING), u, 0.1, parameters=rates, states=True).numpy()
    assert x.min() >= 0
    assert np.abs(x - ring_by_scipy(rates, u, 0.1)).max() < 1e-9


class Leaky(odesim.Model):
    """Linear, with a constant term, two inputs, two outputs and a start that depends on both."""

    states, inputs, outputs = ("a", "b"), ("u", "v"), ("y", "z")

    def __init__(self):
        super().__init__()
        self.k = torch.nn.Parameter(torch.ones(2))

    def initial_state(self, u):
        return self.k * u

    def dynamics(self, x, u):
        return torch.stack([u[0] - self.k[0] * x[0], x[0] - self.k[1] * u[1] * x[1]])

    def output(self, x, u):
        return torch.stack([x[1] ** 2 * u[1], self.k[1] * x[0]])


@pytest.mark.parametrize("dt", [0.05, 3.0])
@pytest.mark.parametrize(("model", "shape"), [(parse_model(RING), (43,)), (Leaky(), (43, 2))])
def test_the_adjoint_under_an_input_that_keeps_changing_passes_gradcheck(model, shape, dt):
    random = torch.Generator().manual_seed(0)
    shapes = [(len(model.values()),), shape]
    given = [torch.rand(s, generator=random, dtype=torch.float64).requires_grad_() for s in shapes]
    assert torch.autograd.gradcheck(lambda p, u: simulate(model, u, dt, parameters=p), given)
    theta, u = given
    in_a_batch = simulate(model, u, dt, parameters=theta.expand(2, -1))[0]
    torch.testing.assert_close(simulate(model, u, dt, parameters=theta), in_a_batch)


@pytest.mark.parametrize("states", [7, 12])
def test_a_long_chain_has_the_poisson_output_and_its_gradient(states):
    links = ", ".join(f"S{i} -> S{i + 1}: k * u" for i in range(states - 1))
    names = ", ".join(f"S{i}" for i in range(states))
    model = parse_model(
        f"states: [{names}]\nstart: S0\nparameters: {{k: 2}}\ntransitions: {{{links}}}\noutput: S5"
    )
    y = simulate(model, np.ones(21), 0.1)[-1]
    y.backward()
    expected = 4**5 / 120 * np.exp(-4)
    assert y.item() == pytest.approx(expected, rel=1e-12)
    assert next(model.parameters()).grad.item() == pytest.approx(expected * (5 / 2 - 2), rel=1e-10)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4), ("rosenbrock", 4)])
def test_one_step_methods_converge_at_their_order(method, order):
    def error(steps):
        # So loose a tolerance makes the adaptive method take one step a sample.
        y = simulate(parse_model(RING), np.ones(steps + 1), 1 / steps, method=method, tolerance=1e9)
        return abs(y[-1].item() - ring_by_scipy([1, 1, 1, 1], [1, 1], 1.0)[1] @ [0, 1, 0.5])

    assert np.log2(error(32) / error(64)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("method", ["exact", "rosenbrock", "rk4", "euler"])
@pytest.mark.parametrize("rows", [1, 11])
def test_the_adjoint_passes_gradcheck_for_parameters_input_and_start(method, rows):
    model, random = parse_model(RING), torch.Generator().manual_seed(0)
    # Levels that last one sample, more held ones than there are slots, and some that come back.
    shapes = [(4,), (rows, 12), (3,)]
    given = [torch.rand(s, generator=random, dtype=torch.float64).requires_grad_() for s in shapes]

    def run(theta, u, start):
        u = torch.cat([u, u.repeat_interleave(3, dim=1), u[:, :2]], dim=1)
        return simulate(
            model, u, 0.5, method=method, parameters=theta, start=start, tolerance=1e-11
        )

    assert torch.autograd.gradcheck(run, given, fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("exponent", [0.5, 1.0, 2.0])
def test_gradients_of_a_hill_function_are_finite_in_the_dark(solver, exponent):
    model = odesim.load_model("opsin3_hill").with_values({"p": exponent, "q": exponent})
    u = torch.tensor([0.0, 2.0, 0.0], requires_grad=True)
    simulate(model, u, 0.1, solver=solver).sum().backward()
    assert all(t.grad.isfinite().all() for t in (u, *model.parameters()))
    assert u.grad[1] < 0
    assert (u.grad[0] < -1e-3) == (exponent <= 1)  # u² is flat at zero


@pytest.mark.parametrize("solver", SOLVERS)
def test_inputs_of_any_type_and_layout_give_the_same_output(solver):
    model = parse_model(TWO_STATES)
    whole = torch.tensor([0, 9, 3, 9, 3, 9, 1, 9])
    expected = simulate(model, [0.0, 3.0, 3.0, 1.0], 0.1, solver=solver)
    for u in (whole[::2], whole.float()[::2], whole.double()[::2], whole.numpy()[::2]):
        assert torch.equal(simulate(model, u, 0.1, solver=solver), expected)
    assert torch.equal(simulate(model, whole[None, ::2], 0.1, solver=solver), expected[None])
    assert simulate(model, [5.0], 0.1, solver=solver).tolist() == [0.0]


def test_a_batch_gives_what_its_members_give_alone_even_beside_one_that_diverges():
    model, random = parse_model(RING), np.random.default_rng(0)
    theta, u = 10 ** random.uniform(-2, 3, (3, 7, 4)), random.uniform(0, 5, (7, 30))
    theta[1, 2] = -1e9
    for method in ("exact", "rosenbrock"):
        batch = simulate(model, u, 0.1, parameters=theta, method=method)
        assert batch.isfinite().all(-1).sum() == 20
        for i, j in [(0, 0), (1, 1), (1, 3), (2, 6)]:
            alone = simulate(model, u[j], 0.1, parameters=theta[i, j], method=method)
            assert torch.allclose(batch[i, j], alone, rtol=0, atol=1e-12)


@pytest.mark.parametrize("samples", [1, 2, 64, 65, 128, 150])
@pytest.mark.parametrize("rows", [1, 9])
def test_the_adjoint_is_right_on_either_side_of_a_checkpoint(samples, rows):
    random, model = np.random.default_rng(samples), parse_model(RING)
    u = random.random((rows, 30)).repeat(5, axis=1)[:, :samples]
    given = [torch.tensor(a, requires_grad=True) for a in (random.random(4), u)]
    assert torch.autograd.gradcheck(
        lambda p, u: simulate(model, u, 0.3, parameters=p), given, fast_mode=True
    )


def test_a_large_batch_on_threads_has_the_gradient_of_its_members():
    model = odesim.load_model("opsin4")
    u = torch.tensor(np.random.default_rng(0).choice([0.0, 5.0], (20, 60)).repeat(100, 1))
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        whole = torch.autograd.grad(simulate(model, u, 0.1).sum(), list(model.parameters()))
    finally:
        torch.set_num_threads(before)
    apart = sum(simulate(model, row, 0.1).sum() for row in u)
    expected = torch.autograd.grad(apart, list(model.parameters()))
    assert torch.allclose(torch.stack(whole), torch.stack(expected), rtol=1e-10)


def test_a_parameter_changed_after_the_first_call_is_seen_by_the_next():
    model = parse_model(TWO_STATES)
    simulate(model, [1.0, 1.0], 1e3)
    with torch.no_grad():
        model.b.fill_(0.9)
    assert simulate(model, [1.0, 1.0], 1e3)[1].item() == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"dt": 0}, "above 0"),
        ({"dt": float("nan")}, "above 0"),
        ({"solver": "complied"}, 'Did you mean "compiled"'),
        ({"method": "midpoint"}, "Use one of"),
        ({"u": []}, "samples"),
        ({"parameters": [1.0]}, r"\(\.\.\., 2\)"),
        ({"u": np.ones((3, 5)), "parameters": np.ones((2, 2))}, "broadcast"),
        ({"model": "opsin3"}, "load_model"),
    ],
)
def test_impossible_calls_are_refused_with_a_remedy(arguments, words):
    with pytest.raises(InputError, match=words):
        simulate(**{"model": parse_model(TWO_STATES), "u": [1.0, 1.0], "dt": 0.1, **arguments})
