"""The solvers against SciPy, on equations typed here from the papers."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import odesim


def opsin3(x, u, p):
    x1, x2 = x
    return [0.24 * u * (1 - x1 - x2) - 0.053 * x1, 0.053 * x1 - 0.02 * u * x2], -0.533 * x1


def opsin4(x, u, p):
    x1, x2, x3 = x
    slope = [
        0.25 * u * (1 - sum(x)) + 0.134 * u * x2 - (0.13 + 0.116 * u) * x1,
        0.004 * u * x3 + 0.116 * u * x1 - (0.089 + 0.134 * u) * x2,
        0.089 * x2 - (0.014 + 0.004 * u) * x3,
    ]
    return slope, -0.27 * x1 - 0.235 * x2


def opsin6(x, u, p):
    x1, x2, x3, x4, x5 = x
    slope = [
        1.404 * u * (1 - sum(x)) - 0.883 * x1,
        0.883 * x1 + 0.077 * u * x3 - (0.001 + 0.644 * u) * x2,
        0.804 * x4 + 0.644 * u * x2 - (0.065 + 0.077 * u) * x3,
        0.003 * u * x5 - 0.804 * x4,
        0.065 * x3 - (0.032 + 0.003 * u) * x5,
    ]
    return slope, -0.186 * x2 - 0.825 * x3


def hills(u, p):
    return (u**n / (u**n + p["phi_m"] ** n) for n in (p["p"], p["q"]))


def opsin3_hill(x, u, p):
    (o, d), (hp, hq) = x, hills(u, p)
    slope = [p["ka"] * hp * (1 - o - d) - p["Gd"] * o, p["Gd"] * o - (p["Gr0"] + p["kr"] * hq) * d]
    return slope, p["g"] * o


def two_cycles(o1, o2, c2, into_o1, into_o2, u, p):
    hp, hq = hills(u, p)
    across = (p["Gf0"] + p["kf"] * hq) * o1 - (p["Gb0"] + p["kb"] * hq) * o2
    slope = [
        into_o1 - across - p["Gd1"] * o1,
        into_o2 + across - p["Gd2"] * o2,
        p["Gd2"] * o2 - (p["k2"] * hp + p["Gr0"]) * c2,
    ]
    return slope, p["g"] * (o1 + p["gamma"] * o2)


def opsin4_hill(x, u, p):
    hp, _ = hills(u, p)
    return two_cycles(*x, p["k1"] * hp * (1 - sum(x)), p["k2"] * hp * x[2], u, p)


def opsin6_hill(x, u, p):
    (hp, _), (i1, i2) = hills(u, p), x[3:]
    slope, y = two_cycles(*x[:3], p["Go1"] * i1, p["Go2"] * i2, u, p)
    more = [p["k1"] * hp * (1 - sum(x)) - p["Go1"] * i1, p["k2"] * hp * x[2] - p["Go2"] * i2]
    return slope + more, y


EQUATIONS = {f.__name__: f for f in (opsin3, opsin4, opsin6, opsin3_hill, opsin4_hill, opsin6_hill)}
LEVELS, HOLD, DT = [0.0, 10.0, 0.3, 0.0, 4.0, 0.0], 50, 0.2


def built_in(name):
    model = odesim.load_model(name)
    # Exponents of exactly 1 would hide a fault in the powers.
    return model.with_values({"p": 0.8, "q": 1.4}) if "hill" in name else model


def radau(model):
    equations, p = EQUATIONS[model.name], model.values()
    x, y = np.zeros(len(model.states) - 1), []
    times = DT * np.arange(HOLD + 1)
    for u in LEVELS:
        path = solve_ivp(
            lambda t, x, u=u: equations(x, u, p)[0],
            times[[0, -1]],
            x,
            "Radau",
            times,
            rtol=1e-10,
            atol=1e-12,
        ).y.T
        x = path[-1]
        y += [equations(state, u, p)[1] for state in path[:-1]]
    return np.array(y)


@pytest.mark.parametrize("name", EQUATIONS)
def test_both_solvers_agree_with_radau_to_a_millionth_of_the_range(name):
    model = built_in(name)
    expected = radau(model)
    for solver in ("compiled", "torchdiffeq"):
        with torch.no_grad():
            y = odesim.simulate(model, np.repeat(LEVELS, HOLD), DT, solver=solver).numpy()
        assert np.abs(y - expected).max() < 1e-6 * np.ptp(expected), solver


@pytest.mark.parametrize("name", EQUATIONS)
def test_gradients_of_both_solvers_agree_with_finite_differences(name):
    model = built_in(name)
    u = torch.tensor([8.0, 8.0, 0.5, 3.0, 3.0], dtype=torch.float64, requires_grad=True)
    theta = torch.tensor(list(model.values().values()), dtype=torch.float64)
    point = torch.cat([theta, u.detach()])

    def loss_at(points):
        y = odesim.simulate(model, points[:, len(theta) :], 0.4, parameters=points[:, : len(theta)])
        return y.square().mean(-1)

    steps = torch.diag(1e-4 * point)
    expected = (loss_at(point + steps) - loss_at(point - steps)) / 2e-4  # by the logarithm
    for solver in ("compiled", "torchdiffeq"):
        loss = odesim.simulate(model, u, 0.4, solver=solver).square().mean()
        gradient = torch.cat(
            [g.flatten() for g in torch.autograd.grad(loss, [*model.parameters(), u])]
        )
        assert torch.allclose(gradient * point, expected, rtol=1e-5, atol=1e-7 * loss.item()), (
            solver
        )
