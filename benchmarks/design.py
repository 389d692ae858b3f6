"""The time that one stimulus design takes to reach an objective, beside Ipopt and L-BFGS-B.

    python benchmarks/design.py [--seeds 5] [--patience 5]

The problem is Eq. 7 in the default stimulus space, without its two costs, on one core. odesim
makes a whole design, and the goal is 99% of its squared separation. The peers shoot through CasADi
compiled to C, at one RK4 step a sample, try the same kind of random starts in turn, and are stopped
the moment they meet the goal. SciPy's L-BFGS-B is spared the energy floor, which it cannot take.
Each time is the median over the seeds. "Gradient" is odesim without its exchange: the time, and
the share of the squared separation that it reaches.
"""

import argparse
import os
import time
from dataclasses import replace
from functools import partial
from itertools import combinations
from tempfile import TemporaryDirectory

import peers

peers.use_one_core()

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
from scipy.optimize import Bounds, minimize  # noqa: E402

import odesim  # noqa: E402
from odesim.control import DesignSettings, StimulusSpace, design_stimulus  # noqa: E402

SPACE = StimulusSpace()
SETTINGS = DesignSettings(criterion="separation", amplitude_cost=0, memory_cost=0)
PAIRS = [
    *combinations(("opsin3", "opsin4", "opsin6"), 2),
    ("opsin4_hill", "opsin6_hill"),
    ("opsin3_hill", "opsin4"),
]


class Met(Exception):
    """Stops SciPy at the goal."""


class Watch(ca.Callback):
    """Stops Ipopt at the goal."""

    def __init__(self):
        super().__init__()
        self.met = False
        self.construct("watch", {})

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i):
        size = {"x": SPACE.steps, "lam_x": SPACE.steps, "lam_p": 0}.get(ca.nlpsol_out(i), 1)
        return ca.Sparsity.dense(size)

    def eval(self, values):
        self.met = -float(values[1]) >= SPACE.steps
        return [int(self.met)]


def make_peers(models, goal, folder):
    """Functions that search from one start, and say if they met the goal."""
    w = ca.MX.sym("w", SPACE.steps)
    held = ca.vec(ca.repmat(w.T, SPACE.hold, 1))
    u = SPACE.high * ca.vertcat(ca.DM.zeros(SPACE.lead), held).T
    outputs = []
    for model in models:
        values = list(model.values().values())
        equations = getattr(peers, model.name)
        outputs.append(
            peers.casadi_trajectory(equations, len(values), SPACE.samples, SPACE.dt_ms, 1)(
                values, u
            )
        )
    # Scaled as odesim scales it for Ipopt, and with the options that serve odesim best there.
    cost = -ca.sumsqr(outputs[0] - outputs[1]) / SPACE.samples / goal * SPACE.steps
    energy, none = ca.sumsqr(held) / SPACE.samples, ca.MX.sym("p", 0)
    value = peers.in_c(ca.Function("nlp_f", [w, none], [cost]), folder)
    gradient = peers.in_c(
        ca.Function("nlp_grad_f", [w, none], [cost, ca.gradient(cost, w)]), folder
    )
    watch = Watch()
    ipopt = {
        "hessian_approximation": "limited-memory",
        "print_level": 0,
        "sb": "yes",
        "max_iter": 240,
    }
    ipopt |= {"mu_strategy": "monotone", "mu_init": 1e-3, "tol": 1e-3, "bound_relax_factor": 0}
    options = {"ipopt": ipopt, "print_time": False, "iteration_callback": watch, "grad_f": gradient}
    options |= {"no_nlp_grad": True, "calc_lam_p": False}
    solver = ca.nlpsol("design", "ipopt", {"x": w, "f": value(w, []), "g": energy}, options)
    point = np.zeros(SPACE.steps)
    evaluate = peers.on_arrays(gradient, point)

    def with_ipopt(start):
        watch.met = False
        solver(x0=start, lbx=0, ubx=1, lbg=SPACE.energy_floor)
        return watch.met

    def cost_and_gradient(w):
        point[:] = w
        value, slopes = evaluate()
        if -value[0] >= SPACE.steps:
            raise Met
        return value[0], slopes.copy()

    def with_scipy(start):
        try:
            minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1))
        except Met:
            return True
        return False

    return with_ipopt, with_scipy


def race(search, seed, patience):
    """The seconds to the goal, or infinity."""
    random, began = np.random.default_rng(seed), time.process_time()
    while time.process_time() < began + patience:
        if search(SPACE.telegraph(random, graded=random.random() < 0.5) / SPACE.high):
            return time.process_time() - began
    return np.inf


def compare(names, seeds, patience, folder):
    design = partial(design_stimulus, [odesim.load_model(name) for name in names], SPACE, SETTINGS)
    compile_s = peers.timed(design, time.perf_counter)[0]
    goal = 0.99 * np.median([design(seed=seed).separation ** 2 for seed in range(seeds)])
    build = partial(make_peers, design.args[0], goal, folder)
    peer_compile_s, searches = peers.timed(build, time.perf_counter)

    def best_of_three(one_try):
        """Unless a try is too long for chance to matter."""
        first = one_try()
        return min(first, one_try(), one_try()) if first < 1 else first

    def whole_design(seed):
        return peers.timed(partial(design, seed=seed))[0]

    runners = [whole_design, *(partial(race, one, patience=patience) for one in searches)]
    times = [[best_of_three(partial(run, seed)) for run in runners] for seed in range(seeds)]
    ours, *others = np.median(times, axis=0)
    cells = [f"{1000 * ours:.2f}"]
    for theirs in others:
        over, theirs = "over " if theirs == np.inf else "", min(theirs, patience)
        cells.append(f"{over}{1000 * theirs:,.1f} ({theirs / ours:,.1f})")
    ascend = partial(design_stimulus, design.args[0], SPACE, replace(SETTINGS, method="gradient"))
    ascents = [peers.timed(partial(ascend, seed=seed)) for seed in range(seeds)]
    seconds, reached = np.median([(s, one.separation**2) for s, one in ascents], axis=0)
    cells.append(f"{1000 * seconds:.0f} ms, {0.99 * reached / goal:.1%}")
    row = [" and ".join(names), *cells, f"{compile_s:.1f}, {peer_compile_s:.1f}"]
    print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patience", type=float, default=5, help="seconds for each try of a peer")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print("| Models | odesim (ms) | Ipopt (ratio) | L-BFGS-B (ratio) | Gradient | Compiling (s) |")
    print("|---" * 6 + "|")
    with TemporaryDirectory() as folder:
        os.environ["ODESIM_CACHE"] = folder
        for pair in PAIRS:
            compare(pair, options.seeds, options.patience, folder)
