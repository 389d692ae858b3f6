import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize

from odesim import InputError
from odesim.control.mpc import Controller, MPCSettings
from odesim.control.mpc.solvers import StepProblem
from odesim.fitting.forecast import load_forecaster
from odesim.fitting.forecast.mlp import MLP
from odesim.fitting.forecast.rbf import RBF

STORED = Path(__file__).parents[2] / "fitting" / "forecast" / "format_1.json"
REST = np.full(50, -65.0)


def leaky(gain=0.1):
    """V[n+1] = V[n] − 0.05·(V[n] + 65) + gain·I[n], with one silent unit."""
    return RBF(
        0.1,
        "",
        (-80, 40),
        projection=[[1, 0, 0, 0, 0]],
        linear=[[1, 0, 0, 0, 65], [0, 0, 1, 0, 0]],
        table=[[0, 1]],
        readout=[0, -0.05, gain],
        covariance=np.eye(3),
    )


def best_linear_plan(voltage, last, goal, settings):
    """The leaky cell's problem is least squares within bounds."""
    k = np.arange(settings.horizon)
    if settings.delay:
        voltage = -65 + 0.95 * (voltage + 65) + 0.1 * last
    weights = np.sqrt(settings.q + settings.s * (k == k[-1]))
    effect = np.tril(0.1 * 0.95 ** (k[:, None] - k))
    jumps = np.sqrt(settings.r) * (np.eye(len(k)) - np.eye(len(k), k=-1))
    gaps = goal + 65 - 0.95 ** (k + 1) * (voltage + 65)
    matrix = np.r_[weights[:, None] * effect, jumps]
    wanted = np.r_[weights * gaps, np.sqrt(settings.r) * last * (k == 0)]
    return lsq_linear(matrix, wanted, (-settings.limit, settings.limit), "bvls", tol=1e-14)


@given(
    st.integers(0, 1000),
    st.sampled_from([0, 0.005, 7]),
    st.sampled_from([5, 100, 1e4]),
    st.sampled_from([(5, 0), (5, 1), (1, 0), (12, 0)]),
)
def test_on_a_linear_cell_the_plan_is_that_of_bounded_least_squares(seed, r, limit, shape):
    rng, (horizon, delay) = np.random.default_rng(seed), shape
    settings = MPCSettings(r=r, limit=limit, horizon=horizon, delay=delay)
    target, current = rng.normal(-60, 10, 20), 0.0
    controller = Controller(leaky(), target, 0.1, settings)
    for n, voltage in enumerate(rng.normal(-60, 10, 4)):
        best = best_linear_plan(voltage, current, target[n + 1 + delay :][:horizon], settings)
        current = controller.step(voltage)
        assert controller.cost == pytest.approx(2 * best.cost, rel=2e-4, abs=1e-9)
        assert current == controller.plan[0]
        assert abs(controller.plan).max() <= limit


def random_mlp():
    rng = np.random.default_rng(0)
    projection = [[0.05, 0, 0, 0, 0, 0, 3], [0.1, 0, -0.1, 0, -0.01, -0.01, 0]]
    arrays = {"table": rng.normal(0, 0.5, (11, 3)), "readout": np.r_[rng.normal(0, 1, 11), 0.1]}
    linear = np.eye(7)[[3]]
    return MLP(
        0.1, "", (-80, 40), projection=projection, linear=linear, covariance=np.eye(12), **arrays
    )


@pytest.mark.parametrize("make", [lambda: load_forecaster(STORED), random_mlp], ids=["rbf", "mlp"])
@pytest.mark.parametrize(
    ("solver", "delay"),
    [
        ("compiled", 0),
        ("compiled", 1),
        ("gradient", 0),
        pytest.param("ipopt", 1, marks=pytest.mark.needs("ipopt")),
    ],
)
def test_every_solver_reaches_scipys_optimum_for_either_forecaster(make, solver, delay):
    forecaster, settings = make(), MPCSettings(solver=solver, delay=delay, r=0.05)
    target, length = np.array([-60.0, -58, -55, -50, -30, 0, 20, 30, 30]), forecaster.length
    controller = Controller(forecaster, target, 0.1, settings)
    first = controller.step(-62)
    controller.step(-60)
    known = (
        [-62.0] * (length - 1) + [-60],
        [0.0] * (length - 2 + delay) + [first],
        target[2 + delay :][:5],
    )
    problem = StepProblem(forecaster, settings, *(torch.tensor(np.array(x)) for x in known))

    def cost(plan):
        with torch.no_grad():
            return problem.cost(torch.tensor(plan)).item()

    best = minimize(cost, np.zeros(5), method="SLSQP", bounds=[(-100, 100)] * 5, tol=1e-8)
    assert controller.cost == pytest.approx(cost(controller.plan))
    assert controller.cost == pytest.approx(best.fun, rel=0.01 if solver == "gradient" else 1e-3)
    assert controller.failures == 0


@pytest.mark.parametrize("fault", [np.nan, np.inf, -1e6])
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_faulty_reading_gives_the_safe_current_and_poisons_nothing(fault, adaptive):
    settings = MPCSettings(safe_current=-3)
    controller = Controller(leaky(), REST, 0.1, settings, adaptive=adaptive)
    controller.step(-70)
    assert (controller.step(fault), controller.failures, controller.cost) == (-3, 1, np.inf)
    assert controller.step(-68) == pytest.approx(best_linear_plan(-68, -3, REST[:5], settings).x[0])
    assert controller.failures == 1
    assert np.array_equal(controller.forecaster.arrays()["readout"], leaky().arrays()["readout"])


def test_a_cost_that_overflows_is_a_failure_and_the_controller_recovers():
    controller = Controller(leaky(), np.r_[-65, 1e200, REST], 0.1)
    assert (controller.step(-70), controller.failures) == (0, 1)
    best = best_linear_plan(-70, 0, REST[:5], MPCSettings())
    assert (controller.step(-70), controller.failures) == (pytest.approx(best.x[0]), 1)


@pytest.mark.needs("ipopt")
def test_ipopts_failure_is_counted_and_never_used_as_an_optimum():
    controller = Controller(leaky(), REST, 0.1, MPCSettings(solver="ipopt", iterations=1))
    assert (controller.step(-70), controller.failures) == (0, 1)


@given(st.lists(st.floats(), max_size=20))
def test_the_current_keeps_to_its_limit_whatever_is_read(readings):
    controller = Controller(random_mlp(), REST[:3], 0.1, MPCSettings(limit=7), adaptive=True)
    assert all(abs(controller.step(voltage)) <= 7 for voltage in readings)


def test_the_kernels_plan_is_the_least_of_torchs_cost_at_either_width(lanes):
    forecaster, settings = random_mlp(), MPCSettings(r=0.05)
    target, length = np.array([-60.0, -58, -55, -50, -30, 0, 20]), forecaster.length
    controller = Controller(forecaster, target, 0.1, settings, adaptive=True)
    controller.step(-62)
    known = np.full(length, -62.0), np.zeros(length - 1), target[1:6]
    problem = StepProblem(forecaster, settings, *map(torch.tensor, known))
    plan = torch.tensor(controller.plan)
    moves = torch.randn(200, 5, generator=torch.Generator().manual_seed(0))
    assert controller.cost == pytest.approx(problem.cost(plan).item(), rel=1e-9)
    assert problem.cost((plan + moves).clamp(-100, 100)).min() > controller.cost * (1 - 1e-3)


def test_with_a_long_memory_adaptation_is_ridge_regression_towards_the_trained_readout(lanes):
    forecaster, rng, memory = random_mlp(), np.random.default_rng(1), 1e12
    forecaster.assign(covariance=memory * np.eye(12))
    controller = Controller(forecaster, REST, 0.1, MPCSettings(memory=memory), adaptive=True)
    v = rng.normal(-60, 5, 60)
    i = np.array([controller.step(voltage) for voltage in v])
    windows = np.array(
        [np.r_[v[n - 2 : n + 1][::-1], i[n - 2 : n + 1][::-1], 1] for n in range(2, 59)]
    )
    x = forecaster.features(torch.tensor(windows)).detach().numpy()
    trained = random_mlp().arrays()["readout"]
    expected = np.linalg.solve(x.T @ x + np.eye(12), x.T @ np.diff(v)[2:] + trained)
    assert controller.forecaster.arrays()["readout"] == pytest.approx(expected, abs=1e-6)
    assert np.array_equal(forecaster.arrays()["readout"], trained)


def test_adaptation_follows_a_gain_that_changes_after_a_long_quiet():
    target = np.r_[np.full(20_000, -65.0), -65 + 10 * np.sin(np.arange(1000) / 5)]
    controller = Controller(leaky(), target, 0.1, MPCSettings(memory=100), adaptive=True)
    voltage = -65.0
    for _ in target:
        voltage += -0.05 * (voltage + 65) + 0.07 * controller.step(voltage)
    assert controller.forecaster.gain == pytest.approx(0.07, rel=1e-3)
    assert controller.failures == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Controller(leaky(), REST, 0.05), "step of 0.05 ms, and the forecaster's is 0.1"),
        (lambda: Controller(leaky(), [], 0.1), "one row"),
        (lambda: Controller(leaky(), [np.nan], 0.1), "one row"),
        (lambda: Controller(leaky(gain=-0.1), REST, 0.1), "broadband"),
        (lambda: MPCSettings(q=0, s=0), "both 0"),
        (lambda: replace(MPCSettings(), safe_current=101), "safe_current"),
    ],
)
def test_what_cannot_be_steered_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_controller_is_never_copied_with_the_addresses_of_another():
    with pytest.raises(TypeError, match="Make another"):
        copy.deepcopy(Controller(leaky(), REST, 0.1))
