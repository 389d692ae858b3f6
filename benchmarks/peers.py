"""The benchmark models as a user of CasADi or JAX would write them, and a fair way to time.

Each model is a function of (math library, parameters, input) that gives the initial state, the
slope and the output. What depends on the input alone is computed once a sample, and schemes leave
out the state that conservation gives. Parameters are in the order of `odesim.Model.values()`.
"""

import os
import subprocess
import time
from functools import cache
from pathlib import Path


def opsin3(xp, p, u):
    a, r = p[0] * u, p[2] * u
    return (
        [0, 0],
        lambda x: [a * (1 - x[0] - x[1]) - p[1] * x[0], p[1] * x[0] - r * x[1]],
        lambda x: p[3] * x[0],
    )


def opsin3_hill(xp, p, u):
    ka, kr, gd, gr0, phi, n, q, g = p
    hp, hq = _hill(xp, u, phi, n), _hill(xp, u, phi, q)
    a, r = ka * hp, gr0 + kr * hq
    return (
        [0, 0],
        lambda x: [a * (1 - x[0] - x[1]) - gd * x[0], gd * x[0] - r * x[1]],
        lambda x: g * x[0],
    )


def opsin4(xp, p, u):
    slope = _four_states(p[0] * u, p[4] * u, p[3] * u, p[1] * u, p[2], p[5], p[6])
    return [0] * 3, slope, lambda x: p[8] * x[0] + p[7] * x[1]


def opsin4_hill(xp, p, u):
    k1, k2, kf, kb, gf0, gb0, gd1, gd2, gr0, phi, n, q, g, gamma = p
    hp, hq = _hill(xp, u, phi, n), _hill(xp, u, phi, q)
    slope = _four_states(k1 * hp, k2 * hp, gf0 + kf * hq, gb0 + kb * hq, gd1, gd2, gr0)
    return [0] * 3, slope, lambda x: g * (x[0] + gamma * x[1])


def opsin6(xp, p, u):
    rates = p[0] * u, p[7] * u, p[4] * u, p[2] * u, p[3], p[6], p[8], p[1], p[5]
    return [0] * 5, _six_states(*rates), lambda x: p[10] * x[0] + p[9] * x[1]


def opsin6_hill(xp, p, u):
    k1, k2, kf, kb, gf0, gb0, gd1, gd2, gr0, go1, go2, phi, n, q, g, gamma = p
    hp, hq = _hill(xp, u, phi, n), _hill(xp, u, phi, q)
    slope = _six_states(k1 * hp, k2 * hp, gf0 + kf * hq, gb0 + kb * hq, gd1, gd2, gr0, go1, go2)
    return [0] * 5, slope, lambda x: g * (x[0] + gamma * x[1])


def _four_states(a1, a2, across, back, gd1, gd2, gr0):
    def slope(x):
        o1, o2, c2 = x
        net = across * o1 - back * o2
        return [
            a1 * (1 - o1 - o2 - c2) - net - gd1 * o1,
            a2 * c2 + net - gd2 * o2,
            gd2 * o2 - (a2 + gr0) * c2,
        ]

    return slope


def _six_states(a1, a2, across, back, gd1, gd2, gr0, go1, go2):
    def slope(x):
        o1, o2, c2, i1, i2 = x
        net = across * o1 - back * o2
        return [
            go1 * i1 - net - gd1 * o1,
            go2 * i2 + net - gd2 * o2,
            gd2 * o2 - (a2 + gr0) * c2,
            a1 * (1 - o1 - o2 - c2 - i1 - i2) - go1 * i1,
            a2 * c2 - go2 * i2,
        ]

    return slope


def _hill(xp, u, phi, n):
    ratio = xp.exp(n * xp.log(u / phi + 1e-100))  # the tiny term keeps the gradient finite
    return ratio / (1 + ratio)


def hh(xp, p, u):
    c, rest, g_na, e_na, g_k, e_k, g_l, e_l = p

    def rates(v):
        return [
            (0.1 * (v + 40) / (1 - xp.exp(-0.1 * (v + 40))), 4 * xp.exp((v + 65) * (-1 / 18))),
            (0.07 * xp.exp(-0.05 * (v + 65)), 1 / (1 + xp.exp(-0.1 * (v + 35)))),
            (0.01 * (v + 55) / (1 - xp.exp(-0.1 * (v + 55))), 0.125 * xp.exp(-0.0125 * (v + 65))),
        ]

    def slope(x):
        v, m, h, n = x
        ionic = g_na * m * m * m * h * (v - e_na) + g_k * (n * n) ** 2 * (v - e_k) + g_l * (v - e_l)
        gates = [a - (a + b) * gate for (a, b), gate in zip(rates(v), x[1:], strict=True)]
        return [(u - ionic) * (1 / c), *gates]

    return [rest, *(a / (a + b) for a, b in rates(rest))], slope, lambda x: x[0]


def rk4(slope, x, dt, substeps):
    def along(k, h):
        return [a + h * b for a, b in zip(x, k, strict=True)]

    h = dt / substeps
    for _ in range(substeps):
        k1 = slope(x)
        k2 = slope(along(k1, h / 2))
        k3 = slope(along(k2, h / 2))
        k4 = slope(along(k3, h))
        x = along([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6)
    return x


@cache
def casadi_trajectory(equations, parameters, samples, dt, substeps):
    """A CasADi function from (parameters, inputs as a row) to the outputs as a row."""
    import casadi as ca

    p, u = ca.SX.sym("p", parameters), ca.SX.sym("u")
    start, slope, output = equations(ca, ca.vertsplit(p), u)
    x = ca.SX.sym("x", len(start))
    after = ca.vertcat(*rk4(slope, ca.vertsplit(x), dt, substeps))
    step = ca.Function("step", [x, u, p], [after, output(ca.vertsplit(x))], {"cse": True})
    initial = ca.Function("initial", [p], [ca.vertcat(ca.SX(0, 1), *start)])
    p, u = ca.MX.sym("p", parameters), ca.MX.sym("u", 1, samples)
    return ca.Function("trajectory", [p, u], [step.mapaccum(samples)(initial(p), u, p)[1]])


@cache
def casadi_sensitivities(equations, parameters, samples, dt):
    """As `casadi_trajectory` at one substep, but it gives dy/dp, a column for each sample. Carrying
    dx/dp through the step is several times quicker than differentiating the whole trajectory."""
    import casadi as ca

    p, u = ca.SX.sym("p", parameters), ca.SX.sym("u")
    start, slope, output = equations(ca, ca.vertsplit(p), u)
    x, s = ca.SX.sym("x", len(start)), ca.SX.sym("s", len(start), parameters)
    after, y = ca.vertcat(*rk4(slope, ca.vertsplit(x), dt, 1)), output(ca.vertsplit(x))
    moved, slopes = (ca.jacobian(f, x) @ s + ca.jacobian(f, p) for f in (after, y))
    results = [ca.densify(ca.horzcat(after, moved)), ca.densify(slopes.T)]
    step = ca.Function("step", [ca.horzcat(x, s), u, p], results, {"cse": True})
    p, u = ca.MX.sym("p", parameters), ca.MX.sym("u", 1, samples)
    at_rest = ca.DM.zeros(len(start), parameters + 1)  # as every opsin here begins
    return ca.Function("sensitivities", [p, u], [step.mapaccum(samples)(at_rest, u, p)[1]])


def in_c(function, folder):
    """The CasADi function, compiled for this processor."""
    import casadi as ca

    source = Path(folder) / f"{function.name()}_{time.monotonic_ns()}.c"
    generator = ca.CodeGenerator(source.name)
    generator.add(function)
    generator.generate(f"{folder}/")
    library = str(source.with_suffix(".so"))
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-shared"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    return ca.external(function.name(), library)


def on_arrays(function, *arguments):
    """A call without CasADi's conversions. It reads those arrays, and gives the same results."""
    import numpy as np

    buffer, evaluate = function.buffer()
    results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
    for i, array in enumerate(arguments):
        buffer.set_arg(i, memoryview(array))
    for i, array in enumerate(results):
        buffer.set_res(i, memoryview(array))

    def call(keep=(function, buffer, arguments)):
        evaluate()
        return results

    return call


def use_one_core():
    """Call it before importing any peer, so that all have the same one thread."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(call, clock=time.process_time):
    """(seconds, result). On one core, processor time is wall time less other programs' share."""
    began = clock()
    result = call()
    return clock() - began, result


def best_times(calls, seconds=0.3, turns=3, clock=time.process_time):
    """The shortest time of each call. They take turns, so a busy moment hits all alike."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(turns):
        for name, call in calls.items():
            end = time.perf_counter() + seconds / turns
            while True:
                best[name] = min(best[name], timed(call, clock)[0])
                if time.perf_counter() > end:
                    break
    return best
