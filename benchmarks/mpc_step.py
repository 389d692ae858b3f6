"""The controller's step against do-mpc, on the same problems.

    python benchmarks/mpc_step.py [--neuron cs_1] [--target cs_2] [--ms 200]

Our controller steers a noisy neuron. After every 10 ms, do-mpc solves the problems that it met,
in order and with its own warm start. One Torch function prices both plans. It needs do-mpc.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace

import casadi
import numpy as np
import torch

from odesim.control.mpc import Controller, MPCSettings
from odesim.control.mpc.solvers import StepProblem
from odesim.control.mpc.study import Study
from odesim.fitting.forecast import Forecaster, train_forecaster
from odesim.fitting.forecast.experiment import DT, Experiment

with warnings.catch_warnings(action="ignore"):  # about its optional parts
    import do_mpc

LEAST_SPEEDUP, MOST_EXCESS, BLOCK, TORCH_SAMPLES = 100, 0.01, 100, 20


class Peer:
    """The RBF forecaster and the cost, written for do-mpc, with its logs switched off."""

    def __init__(self, forecaster: Forecaster, settings: MPCSettings) -> None:
        arrays, length = forecaster.arrays(), forecaster.length
        model = do_mpc.model.Model("discrete", "SX")
        voltages = model.set_variable("_x", "voltages", (length, 1))
        currents = model.set_variable("_x", "currents", (length - 1, 1))
        current = model.set_variable("_u", "current")
        model.set_variable("_tvp", "goal")
        window = casadi.vertcat(voltages, current, currents, 1)
        state = casadi.sparsify(casadi.DM(arrays["projection"])) @ window
        units = [
            casadi.exp(-row[-1] * casadi.sumsqr(state - casadi.DM(row[:-1])))
            for row in arrays["table"].tolist()
        ]
        features = casadi.vertcat(*units, casadi.sparsify(casadi.DM(arrays["linear"])) @ window)
        after = voltages[0] + casadi.dot(casadi.DM(arrays["readout"]), features)
        model.set_rhs("voltages", casadi.vertcat(after, voltages)[:length])
        model.set_rhs("currents", casadi.vertcat(current, currents)[: length - 1])
        model.setup()

        mpc = self.mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=settings.horizon, t_step=DT, store_lagr_multiplier=False)
        mpc.settings.supress_ipopt_output()
        error = (model.x["voltages", 0] - model.tvp["goal"]) ** 2
        mpc.set_objective(lterm=settings.q * error, mterm=(settings.q + settings.s) * error)
        mpc.set_rterm(current=settings.r)
        mpc.bounds["lower", "_u", "current"] = -settings.limit
        mpc.bounds["upper", "_u", "current"] = settings.limit
        self.goal = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self.goal)
        mpc.setup()
        self.begun = False

    def solve(self, problem: StepProblem) -> tuple[float, np.ndarray]:
        """The seconds that its step took, and its plan."""
        state = torch.cat([problem.voltages.flip(0), problem.currents.flip(0)]).numpy()
        self.goal.master = casadi.DM(np.r_[state[0], problem.goal.numpy()])
        self.mpc.u0 = problem.currents[-1:].numpy()
        if not self.begun:
            self.mpc.x0, self.begun = state, True
            self.mpc.set_initial_guess()
        start = time.perf_counter()
        self.mpc.make_step(state)
        seconds = time.perf_counter() - start
        return seconds, np.array(self.mpc.opt_x_num_unscaled["_u", :, 0], dtype=float).ravel()


def line(name: str, microseconds: np.ndarray) -> None:
    median, p99 = np.percentile(microseconds, (50, 99))
    print(f"{name:<22}{median:>12.1f}{p99:>12.1f}{np.mean(microseconds <= 1000 * DT):>16.2%}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--neuron", default="cs_1")
    parser.add_argument("--target", default="cs_2")
    parser.add_argument("--ms", type=float, default=200)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    experiment, settings = Experiment(options.neuron), MPCSettings()
    forecaster = train_forecaster([experiment.record(5000, broadband=25)]).requires_grad_(False)
    study = Study(experiment, options.target, trials=1, duration=options.ms)
    plant, target = study.scored.plant, study.scored.target[0]
    controller, peer = Controller(forecaster, target, DT), Peer(forecaster, settings)
    length, padded = forecaster.length, np.pad(target, (0, settings.horizon), mode="edge")
    voltages, currents, plans, ours, theirs, costs = [], [0.0] * (length - 1), [], [], [], []

    def compare(n: int) -> None:
        past = [voltages[max(0, k)] for k in range(n - length + 1, n + 1)]
        known = past, currents[n : n + length - 1], padded[n + 1 : n + 1 + settings.horizon]
        problem = StepProblem(forecaster, settings, *(torch.tensor(np.array(x)) for x in known))
        seconds, plan = peer.solve(problem)
        theirs.append(seconds)
        costs.append(problem.cost(torch.tensor(np.stack([plans[n], plan]))).numpy())

    def feedback(n: int, seen: np.ndarray) -> list[float]:
        voltage = float(seen[0])
        start = time.perf_counter()
        current = controller.step(voltage)
        ours.append(time.perf_counter() - start)
        voltages.append(voltage)
        currents.append(current)
        plans.append(controller.plan)
        if (n + 1) % BLOCK == 0 or n + 1 == len(target):
            for waiting in range(len(costs), n + 1):
                compare(waiting)
        return [current]

    plant.run(feedback)
    print(f"{options.neuron} follows {options.target} for {len(target)} samples of 100 µs.")
    print(f"{'Step':<22}{'median, µs':>12}{'99%, µs':>12}{'within a sample':>16}")
    line("compiled", np.array(ours) * 1e6)
    line("compiled, adaptive", study.steer(forecaster, plant, adaptive=True).step_us)
    line("do-mpc", np.array(theirs) * 1e6)
    for solver in ("gradient", "ipopt"):
        short = replace(study, settings=MPCSettings(solver=solver), duration=TORCH_SAMPLES * DT)
        line(f"{solver}, in Torch", short.steer(forecaster, short.scored.plant).step_us)

    speedup, (mine, its) = np.median(theirs) / np.median(ours), np.array(costs).T
    excess = mine.sum() / its.sum() - 1
    print(f"Speed: {speedup:.0f} times do-mpc's (target: {LEAST_SPEEDUP}).")
    print(f"Cost: {excess:+.3%} beside do-mpc's over all steps (target: {MOST_EXCESS:.0%}).")
    print(
        f"It is over 1% higher in {np.sum(mine > 1.01 * its)} steps, and over 1% lower in "
        f"{np.sum(mine < 0.99 * its)}. {controller.failures} steps failed."
    )
    return int(speedup < LEAST_SPEEDUP or excess > MOST_EXCESS)


if __name__ == "__main__":
    sys.exit(main())
