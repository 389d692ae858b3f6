"""The time that a whole fit takes to reach an RMSE, beside SciPy and PINTS.

    python benchmarks/fit.py [--data FOLDER] [--models opsin3_hill] [--patience 20]

The figures in the docs use the six ChR2 step recordings of PyRhO (Evans et al. 2016,
github.com/ProjectPyRhO/PyRhO). Without --data, similar recordings are simulated.

The goal is 5% above the RMSE of odesim's default fit. Everyone begins at the model file's values,
starts again at random around them until the goal is met, and works on a log scale on one core.
The peers simulate with CasADi compiled to C, at one RK4 step a sample, and are stopped the moment
they meet the goal. SciPy gets exact Jacobians. odesim's fits always run to their end.
"""

import argparse
import time
from itertools import count
from tempfile import TemporaryDirectory

import peers

peers.use_one_core()

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
import pints  # noqa: E402
from scipy.optimize import least_squares  # noqa: E402

import odesim  # noqa: E402
from odesim.fitting import FitSettings, fit  # noqa: E402
from odesim.hardware import VirtualCell  # noqa: E402


class Stop(Exception):
    """The goal is met, or the time is up."""


def simulated():
    model, random = odesim.load_model("opsin6_hill"), np.random.default_rng(0)
    model = model.with_values(
        {k: v * 2 ** random.uniform(-1, 1) for k, v in model.values().items()}
    )
    lit = (np.arange(5334) >= 700) & (np.arange(5334) < 4040)
    cell = VirtualCell(model, noise=0.004)
    return [cell.record(odesim.Stimulus(lit * u, 0.15)) for u in (0.02, 0.3, 0.9, 1.4, 2.2, 2.6)]


class Peer:
    """Residuals and their Jacobian, for logarithms of the parameters."""

    def __init__(self, model, recordings, folder):
        own = np.array(list(model.values().values()))
        self.start = np.log(np.abs(own))
        reach = [
            model.bounds.get(k, (abs(v) / 1e5, abs(v) * 1e5)) for k, v in model.values().items()
        ]
        self.bounds = np.log(reach).T
        z, residuals = ca.MX.sym("z", len(own)), []
        for r in recordings:
            trajectory = peers.casadi_trajectory(
                getattr(peers, model.name), len(own), len(r), r.stimulus.dt, 1
            )
            y = trajectory(np.sign(own) * ca.exp(z), r.stimulus.input[None])
            residuals.append(y.T - r.output)
        residual, self.z = ca.vertcat(*residuals), np.zeros(len(own))
        self._residual, self._jacobian = (
            peers.on_arrays(peers.in_c(ca.Function(name, [z], [value]), folder), self.z)
            for name, value in (("r", residual), ("j", ca.densify(ca.jacobian(residual, z))))
        )

    def residual(self, z):
        self.z[:] = z
        residual = np.nan_to_num(self._residual()[0], nan=1e3).clip(-1e3, 1e3)
        self.best = min(self.best, np.sqrt(np.mean(residual**2)))
        if self.best <= self.goal or time.process_time() > self.deadline:
            raise Stop
        return residual

    def jacobian(self, z):
        self.z[:] = z
        return np.nan_to_num(self._jacobian()[0].reshape(len(z), -1).T).clip(-1e6, 1e6)

    def with_scipy(self, start):
        least_squares(self.residual, start, self.jacobian, bounds=self.bounds, ftol=1e-5)

    def with_pints(self, start):
        np.random.seed(0)
        optimiser = pints.CMAES(start, 0.5, pints.RectangularBoundaries(*self.bounds))
        while not optimiser.stop():
            optimiser.tell([np.sum(self.residual(z) ** 2) for z in optimiser.ask()])

    def race(self, method, goal, patience):
        self.goal, self.best, self.deadline = goal, np.inf, time.process_time() + patience
        try:
            for start in starts(self.start):
                method(start.clip(self.bounds[0] + 1e-6, self.bounds[1] - 1e-6))
        except Stop:
            return self.best <= goal


def starts(first):
    random = np.random.default_rng(0)
    return (first + (n > 0) * random.normal(0, 0.7, len(first)) for n in count())


def one_start_at_a_time(model, recordings, goal, patience):
    own, deadline = model.values(), time.process_time() + patience
    for factors in starts(np.zeros(len(own))):
        values = {k: v * np.exp(f) for (k, v), f in zip(own.items(), factors, strict=True)}
        met = fit(model.with_values(values), recordings, FitSettings(starts=1)).rmse <= goal
        if met or time.process_time() > deadline:
            return met


def compare(name, recordings, patience, folder):
    model = odesim.load_model(name)
    fit(model, recordings, FitSettings(starts=1), budget_s=0)  # compiles
    peer = Peer(model, recordings, folder)
    default_s, best = peers.timed(lambda: fit(model, recordings))
    goal = 1.05 * best.rmse
    results = [
        peers.timed(lambda: one_start_at_a_time(model, recordings, goal, patience)),
        peers.timed(lambda: peer.race(peer.with_scipy, goal, patience)),
        peers.timed(lambda: peer.race(peer.with_pints, goal, patience)),
    ]
    cells = [f"{'' if met else 'over '}{seconds:.2f}" for seconds, met in results]
    peer_s, met = min(results[1:])
    ratios = [f"{'' if met else 'over '}{peer_s / ours:.1f}" for ours in (default_s, results[0][0])]
    print(
        "|", " | ".join([name, f"{goal:.4f}", f"{default_s:.2f}", *cells, *ratios]), "|", flush=True
    )


if __name__ == "__main__":
    names = ["opsin3_hill", "opsin4_hill", "opsin6_hill"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data")
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--patience", type=float, default=20, help="seconds for each peer")
    options = parser.parse_args()
    recordings = odesim.read_recordings(options.data) if options.data else simulated()
    print("| Model | Goal | Default (s) | One start | SciPy | PINTS | Ratio | Ratio, one start |")
    print("|---" * 8 + "|")
    with TemporaryDirectory() as folder:
        for name in options.models:
            compare(name, recordings, options.patience, folder)
