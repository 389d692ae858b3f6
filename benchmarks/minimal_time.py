"""The switching-time method against CasADi with Ipopt, on Renault et al.'s Tables 1, 3 and 4.

    python benchmarks/minimal_time.py [--accuracy 1e-5] [--all] [--morris-lecar]

CasADi gets the same traced equations as SX, exact Hessians, and the run under constant light as its
start. For each case it may use whichever is fastest of multiple shooting and Radau collocation, on
the coarsest mesh whose spike time is within the accuracy of the best known. If none is, its finest
mesh counts all the same. Only its solve is timed, and not its set-up. odesim's time covers the
whole call, with the global search, but not the compilation.
"""

import argparse
import itertools
import time
from functools import cache

import casadi as ca
import numpy as np

import odesim
from odesim.control.spiking import check_spike, soonest_spike
from odesim.scripts.neurons.inputs import load_cell
from odesim.scripts.tasks.spike.light_studies import OPSINS, PAPER
from odesim.solvers.system import system_of

TARGET = 10
MESHES = (10, 15, 22, 33, 50, 75, 110, 160)
OPS = {
    "const": ca.SX,
    "switch": lambda a: a,
    "add": ca.plus,
    "mul": ca.times,
    "neg": lambda a: -a,
    "reciprocal": lambda a: 1 / a,
    "abs": ca.fabs,
    "where": ca.if_else,
    **{name: getattr(ca, name) for name in ("exp", "expm1", "log", "sqrt", "lt", "le", "eq")},
}


@cache
def transcription(cell, scheme: str, intervals: int, tolerance: float):
    """The solver, and the times of its states as shares of the duration."""
    n = len(cell.states)
    x, u = ca.SX.sym("x", n), ca.SX.sym("u")
    theta = [ca.SX(value) for value in cell.values().values()]
    slopes = system_of(cell).dynamics(lambda op, *a: OPS[op](*a), ca.vertsplit(x), [u], theta)
    f = ca.Function("f", [x, u], [ca.vertcat(*slopes)])
    nodes = ca.collocation_points(3, "radau") if scheme == "radau" else [1.0]
    s = len(nodes)
    xs, us, duration = (
        ca.SX.sym("x", n, s * intervals + 1),
        ca.SX.sym("u", intervals),
        ca.SX.sym("T"),
    )
    h, gaps = duration / intervals, []
    for k in range(intervals):
        part = xs[:, s * k : s * k + s + 1]
        if scheme == "radau":
            gaps.append(ca.vec(part @ ca.collocation_coeff(nodes)[0] - h * f(part[:, 1:], us[k])))
        else:
            k1 = f(part[:, 0], us[k])
            k2 = f(part[:, 0] + h / 2 * k1, us[k])
            k3 = f(part[:, 0] + h / 2 * k2, us[k])
            k4 = f(part[:, 0] + h * k3, us[k])
            gaps.append(part[:, 0] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4) - part[:, 1])
    problem = {"x": ca.vertcat(ca.vec(xs), us, duration), "f": duration, "g": ca.vertcat(*gaps)}
    ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance, "mu_init": 1e-4, "max_iter": 60}
    options = {"print_time": False, "show_eval_warnings": False, "ipopt": ipopt}
    shares = np.append(0, np.arange(intervals)[:, None] + np.array(nodes)) / intervals
    return ca.nlpsol("solver", "ipopt", problem, options), shares


def median_seconds(work, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return float(np.median(times))


def casadi_solves(cell, u_max: float, constant_ms: float, best_ms: float, accuracy: float):
    """For each scheme, the call that meets the accuracy most cheaply, and its description."""
    run = odesim.simulate(cell, np.full(2001, u_max), constant_ms / 2000, states=True).detach()
    for scheme in ("radau", "rk4"):
        for intervals in MESHES:
            # The barrier leaves an error of about the tolerance for each interval.
            solver, shares = transcription(cell, scheme, intervals, accuracy / intervals)
            states = np.array([np.interp(shares, np.linspace(0, 1, 2001), x) for x in run.T]).T
            low, high = np.full((2, *states.shape), [[[-np.inf]], [[np.inf]]])
            low[0] = high[0] = states[0]
            low[-1, 0] = high[-1, 0] = cell.threshold
            given = {
                "x0": np.r_[states.ravel(), [u_max] * intervals, constant_ms],
                "lbx": np.r_[low.ravel(), [0] * intervals, constant_ms / 20],
                "ubx": np.r_[high.ravel(), [u_max] * intervals, 1.5 * constant_ms],
            }
            given = {key: ca.DM(value) for key, value in given.items()} | {"lbg": 0, "ubg": 0}
            error = abs(float(solver(**given)["f"]) / best_ms - 1)
            met = solver.stats()["success"] and error <= accuracy
            if met or (intervals == MESHES[-1] and scheme == "radau"):
                name = f"{scheme}, {intervals} intervals" + f", off by {error:.0e}" * (not met)
                yield (lambda solver=solver, given=given: solver(**given)), name
                break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--accuracy", type=float, default=1e-5, help="of the spike time, relative")
    parser.add_argument("--morris-lecar", action="store_true", help="Table 2 in their place")
    parser.add_argument("--all", action="store_true", help="every row, not every other one")
    given = parser.parse_args()
    ratios, totals = [], np.zeros(2)
    print(f"{'cell':16}{'u_max':>7}{'odesim ms':>11}{'CasADi ms':>11}{'ratio':>7}  CasADi's best")
    for neuron, opsin in itertools.product(
        ["ml"] if given.morris_lecar else ["fhn", "hh2d", "hh"], OPSINS
    ):
        cell = load_cell(neuron, opsin, {})
        for u_max in PAPER[neuron][1][:: 1 if given.all else 2]:
            spike = soonest_spike(cell, u_max)
            check = check_spike(spike)
            best = check.resimulated_ms - check.gain_left_ms
            assert abs(spike.time_ms / best - 1) <= given.accuracy, "odesim misses the accuracy"
            solves = casadi_solves(cell, u_max, spike.constant_time_ms, best, given.accuracy)
            timed = [(median_seconds(solve, 3), name) for solve, name in solves]
            ours = median_seconds(lambda: soonest_spike(cell, u_max), 9)  # noqa: B023
            theirs, name = min(timed)
            ratios.append(theirs / ours)
            totals += ours, theirs
            row = f"{1e3 * ours:11.2f}{1e3 * theirs:11.1f}{theirs / ours:7.1f}"
            print(f"{cell.name:16}{u_max:7g}{row}  {name}", flush=True)
        transcription.cache_clear()
    print(
        f"Over {len(ratios)} cases, odesim is {totals[1] / totals[0]:.1f} times faster in all, and "
        f"{np.median(ratios):.1f} in the median (least {min(ratios):.1f}; target: {TARGET})."
    )


if __name__ == "__main__":
    main()
