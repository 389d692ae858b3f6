"""The fit that allows for the rig, and keeps only the artefacts that the data call for.

1. The bare model is fitted, and then given a short descent with every artefact free. If that gains
   no more than noise would, the bare fit is the result.
2. Otherwise the many starts run on the recordings as an ideal rig would have made them, by the
   best fit so far. That costs no more than a bare search. The best of them descend with the rig.
3. The winner descends on every sample of every repeat. Each artefact in turn is then left out, and
   stays out unless that costs more than noise explains.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.artefacts.baselines import baseline_called_for
from odesim.fitting.artefacts.limits import Pins, RigLimits
from odesim.fitting.objective import Objective
from odesim.fitting.search.levenberg import SLIGHT_DAMPING, Descent, LevenbergMarquardt
from odesim.fitting.search.multistart import FINAL_TOLERANCE, MultiStart, check_finite
from odesim.fitting.search.problem import FINALISTS, FitProblem
from odesim.fitting.statistics.noise import binned
from odesim.fitting.statistics.residuals import SweepNoise, least_variance, split_repeats
from odesim.prediction.baseline import Baseline
from odesim.prediction.experiment import Experiment
from odesim.prediction.observation import IDEAL, Observation
from odesim.prediction.predictor import Predictor
from odesim.recording import Array, Recording
from odesim.solvers.sensitivity import CHAIN_LANES

# An artefact stays if the data favour it by the odds that a verdict asks for, 1,000 to 1.
_CALLED_FOR = 2 * math.log(1000)
_SEARCHES, _NEW_MINIMUM = 3, 1.2  # a search that divides the cost by this much is made again
_PROBE_STEPS, _STEPS, _RUN = 20, 100, 3
# A descent ends once a run of steps gains less than this many variances of the noise. Parameters
# are then within a fraction of their standard errors of the optimum.
_SETTLED = 0.5
_BIN, _ONLY_NOISE = 20, 1.2  # samples, and a ratio of variances that chance gives to 100 bins
_FAINT = 100.0  # variances: a parameter that moves the sum of squares less has all but run off

Box = tuple[Tensor, Tensor]


class Found(NamedTuple):
    """The best points (rows, coordinates) of a problem, best first, and the first one's Gram
    matrix."""

    problem: FitProblem
    z: Tensor
    gram: Tensor

    @classmethod
    def of(cls, problem: FitProblem, state: Descent) -> "Found":
        return cls(problem, state.z[state.cost.isfinite()], state.gram[0])


class Standard(NamedTuple):
    """The noise that a better model leaves in the same recordings, and its baseline."""

    noise: SweepNoise
    baseline: Baseline


class RigSearch:
    """`problem` has the plain rig of the `limits`, and `warm` is the rig of an earlier fit. Past
    the `deadline`, on the monotonic clock, the search makes do with what it has."""

    def __init__(
        self,
        problem: FitProblem,
        limits: RigLimits,
        warm: Observation | None,
        standard: Standard | None,
        deadline: float,
    ) -> None:
        self.plain, self.limits, self.warm, self.deadline = problem, limits, warm, deadline
        self.standard = standard
        # Until the residuals can tell, the baseline is the likeliest one, with a holding current.
        expected = standard.baseline if standard else warm.baseline if warm else Baseline()
        rig = replace(limits.open.observation, baseline=replace(expected, holding=True))
        self.open = problem.through(limits.coordinates(rig))
        self.cell = len(problem.centre)  # how many of the coordinates are the model's
        self.floor = least_variance(limits.peak)

    def stages(self) -> Iterator[tuple[str, Found]]:
        """Runs the search, stopping after each stage with its name and the best points so far."""
        limits, bare = self.limits, None
        if not limits.is_open:
            problem = self.plain.through(limits.stated) if limits.known else self.plain
            for stage, state in MultiStart(problem, self.deadline).stages():
                yield stage, Found.of(problem, state)
            return
        if self.warm and self.warm.has_artefacts and self.plain.warm is not None:
            z = torch.cat([self.plain.warm[0], self.open.rig.of(self.warm)])[None]
            others = self.plain.warm[1:]
        else:
            search, known = (
                MultiStart(self.plain, self._share(0.5)),
                limits.stated.observation.has_chain,
            )
            for stage, state in search.explore() if known else search.stages():
                yield stage, (bare := Found.of(self.plain, state))
            bare, state = (None, search.minima(2)) if known else (bare, state)
            others, state = state.z[:, : self.cell], self._probe(state)
            if bare and not self._shows_a_rig(bare, state):
                return
            z = state.z
        state = self._descend(self.open, self.open.rough, z, _STEPS, self._share(0.3))
        for _ in range(_SEARCHES):
            if self._leaves_only_noise(state):
                break
            before, (state, others) = state.cost[0], self._search_again(state)
            yield "starts with the rig", Found.of(self.open, state)
            if not before > _NEW_MINIMUM * state.cost[0] + self.open.floor:
                break
        found = self._finish(state, others)
        # Without artefacts the two are fits of one problem, and the bare one is kept unless worse.
        if bare and not found.problem.rig.observation.has_artefacts:
            found = min(bare, found, key=lambda f: f.problem.rmse(f.z) * (1 + 1e-4 * (f is found)))
        yield "all samples, with the rig", found

    def _share(self, share: float) -> float:
        """The deadline for a stage that may take that share of the time that is left."""
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def _probe(self, bare: Descent) -> Descent:
        """Descend with the rig from the best bare points, with and without the cell's memory."""
        rig, best = self.open.rig, bare.z[:, : self.cell]
        guess: Pins = {"lag_ms": 0.4 * self.plain.settings.amplifier.max_lag_ms, "clamp_share": 0.5}
        as_bare = self.plain.rig.at(bare.z[0, self.cell :])
        remembers, forgets = (rig.of(replace(as_bare, **guess, retention=r)) for r in (1.0, 0.0))
        revived = self._revived(bare)[:, : self.cell]
        second = revived[min(1, len(best) - 1)]
        starts = [
            (best[0], forgets),
            (best[0], remembers),
            (revived[0], remembers),
            (second, remembers),
        ]
        z = torch.stack([torch.cat(start) for start in starts])
        return self._descend(self.open, self.open.rough, z, _PROBE_STEPS)

    def _shows_a_rig(self, bare: Found, probed: Descent) -> bool:
        problem = self.open
        if not probed.cost[0].isfinite():
            return False
        as_bare = problem.rig.of(self.plain.rig.at(bare.z[0, self.cell :]))
        start = torch.cat([bare.z[0, : self.cell], as_bare])
        state = self._descend(problem, problem.whole, torch.stack([probed.z[0], start]), _RUN)
        if self._baseline(problem, state.z).terms:
            return True
        return self._is_worse(problem, start[None], state.z, self._noise(problem, state.z))

    def _leaves_only_noise(self, state: Descent) -> bool:
        """True if the best point leaves no more in the recordings' means than their repeats do.
        Fresh starts are there to rescue a model, and this one needs none."""
        experiment = self.open.whole.predictor.experiment
        means, departures = split_repeats(experiment, self._residuals(self.open, state.z))
        if len(departures) < len(means) or not state.cost[0].isfinite():
            return False
        # Misfit is smooth, so it stands out far better once the noise is averaged over short bins.
        left = sum(float(np.square(binned(e, _BIN)).sum()) for e in means)
        noise = sum(float(np.square(binned(d, _BIN)).sum()) / (d.shape[1] - 1) for d in departures)
        return left <= _ONLY_NOISE * noise

    def _search_again(self, state: Descent) -> tuple[Descent, Tensor]:
        """The best points with the rig after a search from many starts, and the search's minima."""
        z, recordings = state.z[:1], self.plain.recordings
        if state.cost[0].isfinite():
            recordings = self._on_an_ideal_rig(z)
        warm = [z[:, : self.cell], *([] if self.plain.warm is None else [self.plain.warm[1:]])]
        ideal = self.plain.through(self.limits.coordinates(IDEAL), recordings, torch.cat(warm))
        search = MultiStart(ideal, self._share(0.7))
        for _ in search.explore():
            pass
        minima = search.minima(FINALISTS)
        cells = torch.cat([minima.z[:1], self._revived(minima)[: CHAIN_LANES - 2]])
        starts = torch.cat([z, self.open.padded(cells, z[0])])
        return self._descend(self.open, self.open.rough, starts, _STEPS, self._share(0.5)), minima.z

    def _on_an_ideal_rig(self, z: Tensor) -> list[Recording]:
        """The bare model's response from rest at z, plus what that point leaves unexplained."""
        problem = self.open
        sweeps, residuals = problem.whole.predictor.experiment.sweeps, self._residuals(problem, z)
        how = problem.settings.solver, problem.settings.method
        bare = Predictor(problem.model, Experiment.of(problem.recordings), IDEAL, (), *how)
        theta = torch.cat([problem.coordinates.vector(z[:, : self.cell]), IDEAL.vector()[None]], 1)
        recordings = []
        for place, (one, trace) in enumerate(
            zip(problem.recordings, bare.traces(theta), strict=True)
        ):
            own = [e for s, e in zip(sweeps, residuals, strict=True) if s.recording == place]
            output = np.nan_to_num(trace[0].numpy() + np.mean(own, axis=0), posinf=0, neginf=0)
            recordings.append(Recording(one.stimulus, output[:, 0], mask=one.mask))
        return recordings

    def _revived(self, state: Descent) -> Tensor:
        """The points, with each parameter that has run off brought back until it just matters.

        On a log scale a rate near zero has no gradient. Sweeps from rest can leave the slow
        recovery there, and the gaps between sweeps could then never raise it.
        """
        z, problem = state.z.clone(), self.plain
        variance = (state.cost / problem.samples).clamp(min=self.floor)[:, None]
        leverage = state.gram.diagonal(dim1=1, dim2=2)[:, : self.cell] / variance
        # Its effect is proportional to its value, or to the inverse, so the leverage to the square.
        reach = (0.5 * (_FAINT / leverage).log()).nan_to_num(0).clamp(min=0)
        way_back = (problem.centre - z[:, : self.cell]).clamp(-reach, reach)
        z[:, : self.cell] += way_back * problem.coordinates.logarithmic
        return z

    def _finish(self, state: Descent, others: Tensor) -> Found:
        problem, z = self.open, state.z
        for attempt in range(2):
            baseline = self._baseline(problem, z)
            if attempt and baseline == problem.rig.observation.baseline:
                break
            problem = problem.through(
                problem.rig.like(replace(problem.rig.observation, baseline=baseline))
            )
            optimizer = LevenbergMarquardt(problem.whole, problem.box, 0.0, 0.0)
            first = optimizer.begin(z, SLIGHT_DAMPING).best(CHAIN_LANES)
            state = self._descend(problem, problem.whole, first, _STEPS)
            z = state.z
            # The residuals that the baseline was chosen by are still good, unless much was gained.
            if not first.cost[0] > 1.05 * state.cost[0]:
                break
        check_finite(problem, state)
        state, pinned = self._simplify(problem, state.best(1))
        observation = replace(problem.rig.at(state.z[0, self.cell :]), **pinned)
        free = tuple(name for name in observation.free if name not in pinned)
        kept = [*range(self.cell), *(self.cell + observation.free.index(name) for name in free)]
        problem = problem.through(self.limits.coordinates(replace(observation, free=free)))
        z = torch.cat(
            [state.z[:1, kept], problem.padded(others[: FINALISTS - 1], state.z[0, kept])]
        )
        return Found(problem, z, state.gram[0][[*kept, -1]][:, [*kept, -1]])

    def _simplify(self, problem: FitProblem, state: Descent) -> tuple[Descent, Pins]:
        """Leave out each artefact that the data do not call for, by closing the box on it."""
        box, pinned, names = problem.box, Pins(), problem.rig.observation.free
        noise = self._noise(problem, state.z)
        for pins in self.limits.simplifications:
            if not pinned.keys().isdisjoint(pins):
                continue
            places = [self.cell + names.index(name) for name in pins]
            closed = box[0].clone(), box[1].clone()
            ends = problem.rig.of(replace(problem.rig.observation, **pins))
            closed[0][places] = closed[1][places] = ends[[i - self.cell for i in places]]
            trial, cost = state, state.cost[0].item()
            if not torch.equal(state.z, state.z.clamp(*closed)):
                harmless, hopeless = (cost + _CALLED_FOR * variance for variance in noise.bounds)
                moved, loss = self._least_loss(state, closed, noise.bounds[0])
                # The quadratic model is trusted only where it is far from the line.
                if loss > 4 * (hopeless - cost):
                    continue
                plainly = state.z.clamp(*closed)
                starts = torch.cat([moved, plainly, self._revived(state).clamp(*closed)])
                trial = self._descend(
                    problem, problem.whole, starts, _STEPS, box=closed, goal=(harmless, hopeless)
                ).best(1)
                if not trial.cost[0] <= hopeless:
                    continue
                if trial.cost[0] > harmless and self._is_worse(problem, trial.z, state.z, noise):
                    continue
            state, box, pinned = trial, closed, pinned | pins
        return self._descend(problem, problem.whole, state, _STEPS, box=box), pinned

    def _least_loss(self, state: Descent, box: Box, variance: float) -> tuple[Tensor, float]:
        """By the quadratic model: the best point whose pinned coordinates are in the box, and what
        it adds to the sum of squares. A ridge keeps the others within about one unit."""
        z, hessian, gradient = state.z[0], state.gram[0, :-1, :-1], state.gram[0, :-1, -1]
        move, inside = z.clamp(*box) - z, (z > box[0]) & (z < box[1])
        ridge = variance * torch.eye(int(inside.sum()), dtype=torch.float64)
        pull = (gradient + hessian @ move)[inside]
        move[inside] = -torch.linalg.solve_ex(hessian[inside][:, inside] + ridge, pull).result
        move = move.nan_to_num(0, 0, 0)
        return (z + move)[None], float(move @ (2 * gradient + hessian @ move))

    def _residuals(self, problem: FitProblem, z: Tensor) -> list[Array]:
        return problem.whole.predictor.residuals(problem.whole.linearised(z[:1])[0])

    def _baseline(self, problem: FitProblem, z: Tensor) -> Baseline:
        if self.standard:
            return self.standard.baseline
        predictor = problem.whole.predictor
        residuals = predictor.residuals(problem.whole.linearised(z[:1])[0], baselines=False)
        if not all(np.isfinite(e).all() for e in residuals):
            return Baseline()
        return baseline_called_for(predictor.experiment, residuals, self.limits.peak)

    def _is_worse(self, problem: FitProblem, z: Tensor, best: Tensor, noise: SweepNoise) -> bool:
        """True if noise cannot explain by how much the first point fits worse than the best."""
        least, residuals = self._residuals(problem, best), self._residuals(problem, z)
        experiment = problem.whole.predictor.experiment
        triples = list(zip(experiment.sweeps, residuals, least, strict=True))
        loss = sum(float(sweep.weight @ (a * a - b * b)[:, 0]) for sweep, a, b in triples)
        return not loss <= _CALLED_FOR * noise.along(experiment, [a - b for _, a, b in triples])

    def _noise(self, problem: FitProblem, z: Tensor) -> SweepNoise:
        if self.standard:
            return self.standard.noise
        experiment = problem.whole.predictor.experiment
        return SweepNoise(experiment, self._residuals(problem, z), self.limits.peak)

    def _descend(
        self,
        problem: FitProblem,
        objective: Objective,
        start: Tensor | Descent,
        steps: int,
        deadline: float | None = None,
        box: Box | None = None,
        goal: tuple[float, float] = (-math.inf, math.inf),
    ) -> Descent:
        """A few starts, best first, until none is likely to improve on the best by much.

        With a `goal` (low, high), it also ends once the cost is under the first, or is unlikely
        to get under the second.
        """
        deadline = self.deadline if deadline is None else deadline
        optimizer = LevenbergMarquardt(
            objective, box or problem.box, FINAL_TOLERANCE, problem.floor
        )
        state = start if isinstance(start, Descent) else optimizer.begin(start, SLIGHT_DAMPING)
        state = state.best(CHAIN_LANES)
        # The noise of the averaged recordings, from a cost that is summed over their repeats.
        count = problem.whole.predictor.experiment.samples
        for taken in range(0, steps, _RUN):
            best = state.cost[0].item()
            slight = _SETTLED * best / count + problem.floor
            bar = min(best - slight, goal[1])
            foreseen = [
                optimizer.predicted_reduction(state.rows(slice(n, n + 1)))
                if cost < math.inf
                else 0.0
                for n, cost in enumerate(state.cost)
            ]
            if best <= goal[0] or not (state.cost - 2 * torch.tensor(foreseen) < bar).any():
                break
            before = state.cost
            # One step is taken however late it is.
            state = optimizer.run(state, _RUN if taken else 1, deadline if taken else math.inf)
            # At its present pace, a start must get under the bar within a few more runs.
            paced = (state.cost - 5 * (before - state.cost)).nan_to_num(math.inf)
            bar = min(state.cost.min().item() - 5 * slight, goal[1])
            state = state.best(CHAIN_LANES)
            if (taken > _RUN and not (paced < bar).any()) or time.monotonic() > deadline:
                break
        return state
