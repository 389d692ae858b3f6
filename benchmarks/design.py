"""The time that one stimulus design takes to reach an objective, beside CasADi with Ipopt.

    python benchmarks/design.py [--seeds 5] [--patience 20]

The problem is Eq. 7 in the default stimulus space, without its two costs, on one core. odesim
makes a whole design, and the goal is 99% of its squared separation. The peer shoots through CasADi
compiled to C, at one RK4 step a sample, tries the same kind of random starts in turn, and is
stopped the moment it meets the goal. Each time is the median over the seeds. "Gradient" is
odesim without its exchange: the time, and the share of the squared separation that it reaches.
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

import odesim  # noqa: E402
from odesim.control import DesignSettings, StimulusSpace, design_stimulus  # noqa: E402

SPACE = StimulusSpace()
SETTINGS = DesignSettings(criterion="separation", amplitude_cost=0, memory_cost=0)
PAIRS = [
    *combinations(("opsin3", "opsin4", "opsin6"), 2),
    ("opsin4_hill", "opsin6_hill"),
    ("opsin3_hill", "opsin4"),
]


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


def with_ipopt(models, goal, patience, folder):
    """A function from a seed to the seconds that the goal takes, or infinity."""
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

    def race(seed):
        random, began, watch.met = np.random.default_rng(seed), time.process_time(), False
        while not watch.met and time.process_time() < began + patience:
            start = SPACE.telegraph(random, graded=random.random() < 0.5) / SPACE.high
            solver(x0=start, lbx=0, ubx=1, lbg=SPACE.energy_floor)
        return time.process_time() - began if watch.met else np.inf

    return race


def compare(names, seeds, patience, folder):
    design = partial(design_stimulus, [odesim.load_model(name) for name in names], SPACE, SETTINGS)
    compile_s = peers.timed(design, time.perf_counter)[0]
    goal = 0.99 * np.median([design(seed=seed).separation ** 2 for seed in range(seeds)])
    build = partial(with_ipopt, design.args[0], goal, patience, folder)
    peer_compile_s, race = peers.timed(build, time.perf_counter)
    ours, theirs = [], []
    for seed in range(seeds):
        # Both get the best of a few tries, unless a try is too long for chance to matter.
        ours.append(min(peers.timed(partial(design, seed=seed))[0] for _ in range(3)))
        first = race(seed)
        theirs.append(min(first, race(seed), race(seed)) if first < 1 else first)
    ours, theirs = np.median(ours), np.median(theirs)
    over, theirs = "over " if theirs == np.inf else "", min(theirs, patience)
    cells = [f"{1000 * ours:.2f}", f"{over}{1000 * theirs:,.1f}", f"{over}{theirs / ours:,.1f}"]
    ascend = partial(design_stimulus, design.args[0], SPACE, replace(SETTINGS, method="gradient"))
    ascents = [peers.timed(partial(ascend, seed=seed)) for seed in range(seeds)]
    seconds, reached = np.median([(s, one.separation**2) for s, one in ascents], axis=0)
    cells.append(f"{1000 * seconds:.0f} ms, {0.99 * reached / goal:.1%}")
    row = [" and ".join(names), *cells, f"{compile_s:.1f}, {peer_compile_s:.1f}"]
    print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patience", type=float, default=20, help="seconds for the peer")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    print("| Models | odesim (ms) | Ipopt | Ratio | Gradient | Compiling (s): ours, theirs |")
    print("|---" * 6 + "|")
    with TemporaryDirectory() as folder:
        os.environ["ODESIM_CACHE"] = folder
        for pair in PAIRS:
            compare(pair, options.seeds, options.patience, folder)
