"""The time that one stimulus design takes to reach an objective, beside CasADi with Ipopt.

    python benchmarks/design.py [--patience 20]

The problem is Eq. 7 in the default stimulus space, without its two costs, on one core. The goal is
99% of the squared separation that odesim's default number of starts and iterations reaches. The
peer shoots through CasADi compiled to C, at one RK4 step a sample, tries the same kind of random
starts in turn, and is stopped the moment it meets the goal. odesim is timed with its defaults,
and with one block of starts and the fewest iterations that meet the goal.
"""

import argparse
import time
from dataclasses import replace
from tempfile import TemporaryDirectory

import peers

peers.use_one_core()

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402

import odesim  # noqa: E402
from odesim.control import DesignSettings, StimulusSpace, design_stimulus  # noqa: E402

SPACE = StimulusSpace()
SETTINGS = DesignSettings(criterion="separation", amplitude_cost=0, memory_cost=0)
PAIRS = [("opsin4", "opsin6"), ("opsin4_hill", "opsin6_hill"), ("opsin3_hill", "opsin4")]


class Watch(ca.Callback):
    """Stops Ipopt at the goal."""

    def __init__(self, goal):
        super().__init__()
        self.goal, self.met = goal, False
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
    watch = Watch(goal)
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
    random, began = np.random.default_rng(0), time.process_time()
    while not watch.met and time.process_time() < began + patience:
        start = SPACE.telegraph(random, graded=random.random() < 0.5) / SPACE.high
        solver(x0=start, lbx=0, ubx=1, lbg=SPACE.energy_floor)
    return time.process_time() - began, watch.met


def compare(names, patience, folder):
    models = [odesim.load_model(name) for name in names]

    def design(settings):
        return design_stimulus(models, SPACE, settings).separation ** 2

    goal = 0.99 * design(SETTINGS)
    briefer = (replace(SETTINGS, starts=8, iterations=n) for n in range(4, 61, 4))
    brief = next((settings for settings in briefer if design(settings) >= goal), SETTINGS)
    ours = peers.best_times({"default": lambda: design(SETTINGS), "brief": lambda: design(brief)})
    peer_s, met = with_ipopt(models, goal, patience, folder)
    over = "" if met else "over "
    cells = [f"{seconds:.3f}" for seconds in ours.values()] + [f"{over}{peer_s:.2f}"]
    ratios = [f"{over}{peer_s / seconds:.1f}" for seconds in ours.values()]
    print("|", " | ".join([" and ".join(names), *cells, *ratios]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patience", type=float, default=20, help="seconds for the peer")
    patience = parser.parse_args().patience
    print("| Models | Default (s) | To the goal | Ipopt | Ratio, default | Ratio, to the goal |")
    print("|---" * 6 + "|")
    with TemporaryDirectory() as folder:
        for pair in PAIRS:
            compare(pair, patience, folder)
