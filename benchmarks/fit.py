"""The time that a whole fit takes to reach an RMSE, beside SciPy and PINTS.

    python benchmarks/fit.py [--data FOLDER] [--models opsin3_hill] [--seeds 5] [--patience 10]

The figures in the docs use the six ChR2 step recordings of PyRhO (Evans et al. 2016,
github.com/ProjectPyRhO/PyRhO). Without --data, similar recordings are simulated.

Everyone begins at the model file's values, draws further starts at random, and works on a log scale
on one core. odesim fits the bare model, to the end. The peers are timed to the moment that they
first come within 5% of its RMSE, and within 0.1%, which counts as the same. They simulate with
CasADi compiled to C, at one RK4 step a sample, which is their quickest but bars rates over 18 per
ms. SciPy gets exact Jacobians, and the quicker of two of its methods.
Each time is the median over the seeds.
"""

import argparse
import os
import time
from functools import partial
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

MARGINS = (1.05, 1.001)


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
        z, residuals, slopes = ca.MX.sym("z", len(own)), [], []
        values = np.sign(own) * ca.exp(z)
        for r in recordings:
            shape, u = (
                (getattr(peers, model.name), len(own), len(r), r.stimulus.dt),
                r.stimulus.input,
            )
            residuals.append(peers.casadi_trajectory(*shape, 1)(values, u[None]).T - r.output)
            slopes.append(peers.casadi_sensitivities(*shape)(values, u[None]))
        jacobian = (ca.horzcat(*slopes) * ca.repmat(values, 1, sum(map(len, recordings)))).T
        self.z = np.zeros(len(own))
        self._residual, self._jacobian = (
            peers.on_arrays(peers.in_c(ca.Function(name, [z], [value]), folder), self.z)
            for name, value in (("r", ca.vertcat(*residuals)), ("j", jacobian))
        )

    def residual(self, z):
        self.z[:] = z.clip(*self.bounds)
        residual = bounded(self._residual()[0])
        rmse, now = np.sqrt(residual @ residual / len(residual)), time.process_time() - self.began
        self.times[(rmse <= self.goals) & (self.times > now)] = now
        if self.times.max() < np.inf or now > self.patience:
            raise Stop
        return residual

    def jacobian(self, z):
        self.z[:] = z.clip(*self.bounds)
        return bounded(self._jacobian()[0]).reshape(len(z), -1).T

    def trust_region(self, start):
        least_squares(self.residual, start, self.jacobian, bounds=self.bounds, ftol=1e-5)

    def minpack(self, start):
        least_squares(self.residual, start, self.jacobian, method="lm", x_scale=1, ftol=1e-5)

    def cma_es(self, start):
        optimiser = pints.CMAES(start, 0.5, pints.RectangularBoundaries(*self.bounds))
        while not optimiser.stop():
            optimiser.tell([np.sum(self.residual(z) ** 2) for z in optimiser.ask()])

    def race(self, method, goals, patience, seed):
        """The seconds to each goal, or infinity."""
        self.goals, self.times = goals, np.full(len(goals), np.inf)
        self.began, self.patience = time.process_time(), patience
        np.random.seed(seed)
        try:
            for n in count():
                start = self.start + (n > 0) * np.random.normal(0, 0.7, len(self.start))
                method(start.clip(self.bounds[0] + 1e-6, self.bounds[1] - 1e-6))
        except Stop:
            return self.times


def bounded(values):
    """RK4 overflows at some starts, and SciPy would give up."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values @ values):
            return values.copy()
    return np.nan_to_num(values, nan=1e3).clip(-1e3, 1e3)


def compare(name, recordings, seeds, patience, folder):
    # The peers fit no artefacts, so all solve the same problem only if odesim fits none.
    bare = partial(fit, settings=FitSettings(artefacts="none"))
    model = odesim.load_model(name)
    compile_s = peers.timed(lambda: bare(model, recordings, budget_s=0), time.perf_counter)[0]
    peer_compile_s, peer = peers.timed(lambda: Peer(model, recordings, folder), time.perf_counter)
    rmse = np.median([bare(model, recordings, seed=seed).rmse for seed in range(seeds)])
    ours, theirs = [], {method: [] for method in (peer.trust_region, peer.minpack, peer.cma_es)}
    for seed in range(seeds):  # in turn, so that a busy moment hits all alike
        for method, times in theirs.items():
            # Once most seeds have run out of patience, so has the median.
            hopeless = sum(np.isinf(one).all() for one in times) > seeds / 2
            goals = rmse * np.array(MARGINS)
            times.append(
                times[0] + np.inf if hopeless else peer.race(method, goals, patience, seed)
            )
            ours.append(peers.timed(partial(bare, model, recordings, seed=seed))[0])
    ours, (*scipy, cma_es) = np.median(ours), np.median(list(theirs.values()), axis=1)
    for margin, *times in zip(MARGINS, np.min(scipy, axis=0), cma_es, strict=True):
        cells = [f"{seconds:.3f}" if seconds < np.inf else f"over {patience}" for seconds in times]
        ratio = f"{'over ' if min(times) == np.inf else ''}{min(*times, patience) / ours:.1f}"
        row = [name, f"{rmse:.4f}", f"{ours:.3f}", f"{margin - 1:.1%}", *cells, ratio]
        print("|", " | ".join(row), f"| {compile_s:.1f}, {peer_compile_s:.1f} |", flush=True)


if __name__ == "__main__":
    names = ["opsin3_hill", "opsin4_hill", "opsin6_hill"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data")
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--patience", type=float, default=10, help="seconds for each try of a peer")
    options = parser.parse_args()
    recordings = odesim.read_recordings(options.data) if options.data else simulated()
    print(
        "| Model | RMSE | odesim (s) | Within | SciPy | PINTS | Ratio | Compiling: ours, theirs |"
    )
    print("|---" * 8 + "|")
    with TemporaryDirectory() as folder:
        os.environ["ODESIM_CACHE"] = folder
        for name in options.models:
            compare(name, recordings, options.seeds, options.patience, folder)
