"""A fitted model's traces for whole recordings, and for the recording that would come next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odesim.models.base import Model
from odesim.models.units import recordings_for, stimulus_for
from odesim.prediction.experiment import Experiment, single_sweeps
from odesim.prediction.observation import Observation
from odesim.prediction.predictor import Predictor, Start
from odesim.recording import Array, Recording, Stimulus

# Derivatives of a later sweep are followed back through this many. Light mixes the states, so a
# cell forgets what lies further back.
_REMEMBERED_SWEEPS = 5


class Explained(NamedTuple):
    """A recording, taken apart by a model and its rig.

    Attributes:
        prediction: The mean of its repeats' traces, baselines included.
        plain: The recording without its baselines, and with repeats that differ only by noise.
        baselines: The size of each term of each repeat's baseline, as (repeats, terms).
    """

    prediction: Array
    plain: Recording
    baselines: Array


@dataclass(frozen=True, eq=False)
class Replay:
    """A model behind its rig, after the recordings that the cell has given so far.

    Attributes:
        past: The last few sweeps, and `start` that of the very last.
        last: The last recording, whose repeats and gaps the next is taken to have too.
        holding: Its holding current.
        first: Where there is no past, the place among the gains of the recording that comes next.
    """

    model: Model
    observation: Observation
    solver: str = "auto"
    method: str = "auto"
    past: Experiment | None = None
    start: Start = Start()  # noqa: RUF009 (it is a tuple)
    last: Recording | None = None
    holding: float = 0.0
    first: int = 0

    def through(self, recordings: Sequence[Recording]) -> tuple["Replay", list[Explained]]:
        """Play these recordings next. Gives the cell after them, and each one explained."""
        recordings = recordings_for(self.model, recordings)
        later = Experiment.of(recordings, self.observation.tells_repeats_apart)
        predictor, skipped = self._continued(later, recordings[0].rest_ms, 1)
        with torch.no_grad():
            starts = list(predictor.starts(predictor.theta, self.start))
            traces = predictor.traces(predictor.theta, starts, skipped)
        explained = []
        for place, recording in enumerate(recordings):
            own = [n for n, sweep in enumerate(later.sweeps) if sweep.recording == place]
            cell = np.stack([traces[n][0].numpy() for n in own])
            explained.append(self._explain(recording, cell, predictor, skipped + own[0]))
        sweeps = (*(self.past.sweeps if self.past else ()), *predictor.experiment.sweeps[skipped:])
        holding = explained[-1].baselines[:, 0].mean() if self.observation.baseline.holding else 0
        past = Experiment(sweeps[-_REMEMBERED_SWEEPS:])
        after = replace(
            self, past=past, start=starts[-1], last=recordings[-1], holding=float(holding)
        )
        return after, explained

    def predict(self, stimulus: Stimulus) -> Array:
        """The mean of the next recording's repeats, without drift and hum, which are unknown."""
        predictor, skipped = self._continued(*self._next(stimulus), 1)
        with torch.no_grad():
            starts = list(predictor.starts(predictor.theta, self.start))
            y = torch.cat(predictor.traces(predictor.theta, starts, skipped)).mean(0).numpy()
        return (y[:, 0] if y.shape[1] == 1 else y) + self.holding

    def slopes(self, stimulus: Stimulus, free: Sequence[int]) -> Tensor:
        """The derivatives of `predict`, as (samples, outputs, free parameters)."""
        remembers = self.observation.has("retention")
        predictor, skipped = self._continued(
            *self._next(stimulus), _REMEMBERED_SWEEPS * remembers, free
        )
        parts = list(predictor.jacobians(predictor.theta))[skipped:]
        return (sum(parts[1:], parts[0]) / len(parts))[0, ..., :-1]

    def next_start(self, stimulus: Stimulus, theta: Tensor) -> Start:
        """Where the next sweep starts, for each row of parameters near the present ones."""
        predictor, skipped = self._continued(*self._next(stimulus), 1)
        with torch.no_grad():
            starts = predictor.starts(theta, self.start)
            return [next(starts) for _ in range(skipped + 1)][-1]

    def _next(self, stimulus: Stimulus) -> tuple[Experiment, float | None]:
        stimulus = stimulus_for(self.model, stimulus)
        last, output = self.last, np.zeros((len(stimulus), len(self.model.outputs)))
        if last is None or not self.observation.tells_repeats_apart:
            return Experiment.of([Recording(stimulus, output)]), None
        repeats = np.zeros((len(single_sweeps(last)), *output.shape))
        like = Recording(stimulus, output, repeats=repeats, gap_ms=last.gap_ms)
        return Experiment.of([like], True), last.gap_ms if last.rest_ms is None else last.rest_ms

    def _continued(
        self, later: Experiment, rest_ms: float | None, remembered: int, free: Sequence[int] = ()
    ) -> tuple[Predictor, int]:
        """For that many past sweeps and then the later ones, and how many of the past it has."""
        skipped = min(remembered, len(self.past.sweeps)) if self.past else 0
        if self.past:
            joined = self.past.then(later, rest_ms)
            later = Experiment(joined.sweeps[len(self.past.sweeps) - skipped :])
        elif self.first:
            later = Experiment(tuple(replace(s, recording=self.first) for s in later.sweeps))
        how = free, self.solver, self.method
        return Predictor(self.model, later, self.observation, *how), skipped

    def _explain(
        self, recording: Recording, cell: Array, predictor: Predictor, sweep: int
    ) -> Explained:
        """`cell` is (repeats, samples, outputs), or holds one trace for all the repeats."""
        shape = recording.output.shape
        if not self.observation.has_artefacts or not np.isfinite(cell).all():
            terms = self.observation.baseline.terms
            return Explained(cell.mean(axis=0).reshape(shape), recording, np.zeros((1, terms)))
        repeats, projection = single_sweeps(recording)[..., 0], predictor.projections[sweep]
        sizes = projection.sizes(np.where(recording.counted, repeats - cell[..., 0], 0).T)
        baselines, mean = (projection.shapes @ sizes).T, cell[..., 0].mean(axis=0)
        plain = (repeats - baselines - (cell[..., 0] - mean)).reshape(-1, *shape)
        plain = replace(
            recording, output=plain.mean(axis=0), repeats=plain if len(plain) > 1 else None
        )
        return Explained((mean + baselines.mean(axis=0)).reshape(shape), plain, sizes.T)
