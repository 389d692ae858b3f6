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
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.artefacts.baselines import baseline_called_for
from odesim.fitting.artefacts.limits import Pins, RigLimits
from odesim.fitting.objective import Objective
from odesim.fitting.search.levenberg import SLIGHT_DAMPING, Descent, LevenbergMarquardt
from odesim.fitting.search.multistart import (
    FINAL_TOLERANCE,
    ROUGH_TOLERANCE,
    MultiStart,
    check_finite,
)
from odesim.fitting.search.problem import FINALISTS, FitProblem
from odesim.fitting.statistics.noise import binned
from odesim.fitting.statistics.residuals import SweepNoise, least_variance, split_repeats
from odesim.prediction.baseline import Baseline
from odesim.prediction.experiment import Experiment, single_sweeps
from odesim.prediction.observation import IDEAL, Observation
from odesim.prediction.predictor import Predictor
from odesim.recording import Array, Recording
from odesim.solvers.sensitivity import CHAIN_LANES

# An artefact stays if the data favour it by the odds that a verdict asks for, 1,000 to 1.
_CALLED_FOR = 2 * math.log(1000)
_FAR_BEHIND = 0.003  # RMS, as a share of the peak: three times the margin that a win needs
_PROMISING = 0.3  # of a model's shortfall in squared error, left after a short descent with the rig
_LIKELY_LAG = 0.4  # of its limit
_MOST_SLOWED = 24  # rates
_STANDS_OUT = 4.0  # a ratio of variances that slow noise gives by chance in about one case in 50
_SMALL_SURROGATE, _MOST_LEFT = 2000, 0.4  # samples, and a share of the variance between repeats
_PROBE_STEPS, _STEPS, _RUN = 20, 100, 3
# A descent ends once a run of steps gains less than this many variances of the noise. Parameters
# are then within a fraction of their standard errors of the optimum.
_SETTLED = 0.5
_SETTLED_BEHIND = 0.002  # or this share of what the model is behind a better one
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
    """A better model's fit to the same recordings: the noise it leaves, its error and its rig."""

    noise: SweepNoise
    rmse: float
    rig: Observation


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
        expected = standard.rig.baseline if standard else warm.baseline if warm else Baseline()
        rig = replace(limits.open.observation, baseline=replace(expected, holding=True))
        self.open = problem.through(limits.coordinates(rig))
        self.cell = len(problem.centre)  # how many of the coordinates are the model's
        self.floor = least_variance(limits.peak)

    def stages(self) -> Iterator[tuple[str, Found]]:
        """Runs the search, stopping after each stage with its name and the best points so far."""
        limits, bare = self.limits, None
        state: Descent | None
        if not limits.is_open:
            problem = self.plain.through(limits.stated) if limits.known else self.plain
            for stage, state in MultiStart(problem, self.deadline).stages():
                yield stage, Found.of(problem, state)
            return
        others = self.plain.warm
        if self.warm and self.warm.has_artefacts and others is not None:
            z = torch.cat([others[0], self.open.rig.of(self.warm)])[None]
            state = self._descend_on_surrogate(z, self._share(0.3))
        elif limits.stated.observation.has_chain or bool(self._retention_seen):
            state = None
        else:
            for stage, state in MultiStart(self.plain, self._share(0.5)).stages():
                yield stage, (bare := Found.of(self.plain, state))
            assert bare and state
            others, state = state.z[:, : self.cell], self._probe(state)
            if not self._shows_a_rig(bare, state):
                return
            state = self._descend_on_surrogate(state, self._share(0.3))
        if state is None or not self._leaves_only_noise(state):
            state, others = self._search_again(state)
            yield "starts with the rig", Found.of(self.open, state)
        assert others is not None
        found = self._finish(state, others)
        if self._is_beyond_rescue(found.problem, found.z):
            for stage, state in () if bare else MultiStart(self.plain, self.deadline).stages():
                yield stage, (bare := Found.of(self.plain, state))
            assert bare
            yield "", bare
            return
        # Without artefacts the two are fits of one problem, and the bare one is kept unless worse.
        if bare and not found.problem.rig.observation.has_artefacts:
            found = min(bare, found, key=lambda f: f.problem.rmse(f.z) * (1 + 1e-4 * (f is found)))
        yield "all samples, with the rig", found

    def _share(self, share: float) -> float:
        """The deadline for a stage that may take that share of the time that is left."""
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def _guess(self, like: Observation, retention: float = 1.0) -> Observation:
        """The open rig, at values to start from. Its delay, offset and gains are `like` those."""
        lag_ms = _LIKELY_LAG * self.plain.settings.amplifier.max_lag_ms
        start = self.open.rig.of(replace(like, lag_ms=lag_ms, clamp_share=0.5, retention=retention))
        return self.open.rig.at(start)

    @cached_property
    def _retention_seen(self) -> float | None:
        """1 if the first sweep differs from its repeats far more than they do from each other, as
        when a cell does not recover in the gaps. 0 if not, and None with too few repeats."""
        first = self.plain.recordings[0]
        repeats = binned(single_sweeps(first)[:, first.counted, 0].T, _BIN)
        if (count := repeats.shape[1]) < 3 or not self.open.rig.observation.has("retention"):
            return None
        repeats = repeats - repeats.mean(axis=0)
        apart = np.square(repeats[:, 0] - repeats[:, 1:].mean(axis=1)).mean() * (count - 1) / count
        return float(
            apart > _STANDS_OUT * max(repeats[:, 1:].var(axis=1, ddof=1).mean(), self.floor)
        )

    def _probe(self, bare: Descent) -> Descent:
        """Descend with the rig from the best bare point, with and without the cell's memory."""
        best, plain = bare.z[:1, : self.cell], self.plain.rig.at(bare.z[0, self.cell :])
        remembers, forgets = (self.open.rig.of(self._guess(plain, r))[None] for r in (1.0, 0.0))
        cells = torch.cat([best, self._revived(bare)[:2, : self.cell], self._slowed(best)])
        z = torch.cat([cells, remembers.expand(len(cells), -1)], 1)
        state = self._screened(torch.cat([torch.cat([best, forgets], 1), z]))
        return self._descend(self.open, self.open.rough, state, _PROBE_STEPS)

    def _descend_on_surrogate(self, start: Tensor | Descent, deadline: float) -> Descent:
        """A lag smooths least when an eighth of it is the clamp's. So a descent that ends below
        that share is trapped there if the data ask for more, and is tried again from above."""
        problem = self.open
        state = self._descend(problem, problem.rough, start, _STEPS, deadline)
        rig = problem.rig.at(state.z[0, self.cell :])
        if "clamp_share" not in rig.free or not rig.lag_ms or rig.clamp_share > 0.25:
            return state
        other = problem.rig.of(replace(rig, clamp_share=0.6))
        z = torch.stack([state.z[0], torch.cat([state.z[0, : self.cell], other])])
        return self._descend(problem, problem.rough, z, _STEPS, deadline)

    def _screened(self, z: Tensor) -> Descent:
        """The best few of some starts, after enough steps on the surrogate to tell them apart."""
        problem = self.open
        optimizer = LevenbergMarquardt(problem.rough, problem.box, ROUGH_TOLERANCE, problem.floor)
        return optimizer.run(optimizer.begin(z), 3 * _RUN, self.deadline).best(CHAIN_LANES)

    def _slowed(self, z: Tensor) -> Tensor:
        """For each rate, the first point with that rate as slow as the gaps are long. A scheme that
        recovers well within a gap has no gradient toward one that does not."""
        rig = self.open.rig.observation
        rates = (self.plain.starts.per_rate == 1).nonzero()[:, 0][
            : _MOST_SLOWED * rig.has("retention")
        ]
        points = z[:1].repeat(len(rates), 1)
        points[range(len(rates)), rates] = -math.log(rig.retention_ms)
        return points

    def _shows_a_rig(self, bare: Found, probed: Descent) -> bool:
        problem = self.open
        if not probed.cost[0].isfinite():
            return False
        as_bare = problem.rig.of(self.plain.rig.at(bare.z[0, self.cell :]))
        start = torch.cat([bare.z[0, : self.cell], as_bare])
        state = self._descend(problem, problem.whole, torch.stack([probed.z[0], start]), _RUN)
        if self.standard and self._is_beyond_rescue(problem, state.z):
            # Only a rig that has made up much of the shortfall is worth a search.
            left, shortfall = (
                e**2 - self.standard.rmse**2
                for e in (problem.rmse(state.z), self.plain.rmse(bare.z))
            )
            return left < _PROMISING * shortfall
        if self._baseline(problem, state.z).terms:
            return True
        return self._is_worse(problem, start[None], state.z, self._noise(problem, state.z))

    def _is_beyond_rescue(self, problem: FitProblem, z: Tensor) -> bool:
        """True if a better model needs no artefact, and this one stays far behind it even with
        them. They are then its own misfit and not the rig's, and it is reported bare."""
        if not self.standard or self.standard.rig.has_artefacts:
            return False
        behind = problem.rmse(z) ** 2 - self.standard.rmse**2
        chance = _CALLED_FOR * self.standard.noise.bounds[1] / problem.samples
        return behind > max((_FAR_BEHIND * self.limits.peak) ** 2, 4 * chance)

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

    def _search_again(self, state: Descent | None) -> tuple[Descent, Tensor]:
        """The best points with the rig after a search from many starts, and the model's
        coordinates at the search's minima. `state` holds the best points so far, if any."""
        earlier = [] if self.plain.warm is None else [self.plain.warm]
        best = None if state is None or not state.cost[0].isfinite() else state.z[:1]
        like = self.open.rig.observation if best is None else self.open.rig.at(best[0, self.cell :])
        if best is not None:
            earlier = [best[:, : self.cell], *(points[1:] for points in earlier)]
        if direct := best is None or self._needs_the_rig(best):
            earlier += [self._slowed(earlier[0])] if earlier else []
            rig, recordings = self.open.rig.like(self._guess(like)), self.plain.recordings
            if (retention := self._retention_seen) is not None:
                # Left free, it falls to zero while the starts are still poor, and stays there.
                free = tuple(name for name in rig.observation.free if name != "retention")
                rig = rig.like(replace(self._guess(like, retention), free=free))
        else:
            rig, recordings = self.limits.coordinates(IDEAL), self._on_an_ideal_rig(best)
        problem = self.plain.through(rig, recordings, torch.cat(earlier) if earlier else None)
        search = MultiStart(problem, self._share(0.7))
        for _ in search.explore():
            pass
        minima = search.minima(FINALISTS)
        starts = torch.cat([minima.z[:1], self._revived(minima)[: CHAIN_LANES - 2]])
        rigs = [self.open.rig.of(rig.at(z[self.cell :]) if direct else like) for z in starts]
        starts = torch.cat([starts[:, : self.cell], torch.stack(rigs)], 1)
        starts = starts if best is None else torch.cat([best, starts])
        if direct and self._retention_seen:
            starts = self._screened(torch.cat([starts, self._slowed(starts[best is not None :])])).z
        state = self._descend_on_surrogate(starts, self._share(0.5))
        return state, minima.z[:, : self.cell]

    def _needs_the_rig(self, z: Tensor) -> bool:
        """True if the many starts should run with the rig. That takes four times as long, so it is
        kept for small surrogates, and for a point that misses how the repeats differ. Recordings
        that are corrected by such a point would hide what a better one has to explain."""
        if self.open.rough.predictor.experiment.samples <= _SMALL_SURROGATE:
            return True
        predictor = self.open.whole.predictor
        sweeps = zip(predictor.experiment.sweeps, predictor.projections, strict=True)
        recorded = [sweep.target - projection(sweep.target) for sweep, projection in sweeps]
        left, whole = (
            sum(
                float(np.square(binned(d, _BIN)).sum())
                for d in split_repeats(predictor.experiment, values)[1]
            )
            for values in (self._residuals(self.open, z), recorded)
        )
        return left > _MOST_LEFT * whole and bool(self._retention_seen)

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
        problem = self.open
        if self.standard:
            problem = self._with_baseline(self.standard.rig.baseline)
        state = self._descend(problem, problem.whole, state.z, _STEPS)
        if (baseline := self._baseline(problem, state.z)) != problem.rig.observation.baseline:
            problem = self._with_baseline(baseline)
            state = self._descend(problem, problem.whole, state.z, _STEPS)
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

    def _with_baseline(self, baseline: Baseline) -> FitProblem:
        rig = self.open.rig
        if baseline == rig.observation.baseline:
            return self.open
        return self.open.through(rig.like(replace(rig.observation, baseline=baseline)))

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
                starts = [moved, plainly, self._revived(state).clamp(*closed)]
                if pins.get("retention") and len(slowed := self._slowed(plainly)):
                    # The scheme's own recovery must now do what the retention did.
                    costs = problem.rough(slowed)[:, -1, -1].nan_to_num(math.inf)
                    starts.append(slowed[costs.argmin()][None])
                trial = self._descend(
                    problem,
                    problem.whole,
                    torch.cat(starts),
                    _PROBE_STEPS // 2,
                    box=closed,
                    goal=(harmless, hopeless),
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
            return self.standard.rig.baseline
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
            if self.standard and objective is problem.whole:
                slight = max(slight, _SETTLED_BEHIND * (best - self.standard.noise.squares))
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
