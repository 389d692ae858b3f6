"""Finds which terms of a baseline the residuals call for: a holding current, drift and hum.

A wrong model leaves slow or periodic residuals too, which these terms could soak up. The stretch
before the input changes tells the two apart, since no model is wrong there.

Noise of any colour can imitate a term as well. So each term is compared with decoys: shapes that
noise would fill just as much, such as the frequencies next to the mains.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Literal

import numpy as np
from scipy.special import chdtri, fdtri

from odesim.fitting.statistics.correlation import autocovariance, long_run
from odesim.fitting.statistics.overlaps import (
    along_shapes,
    along_stretches,
    along_waves,
    fourier_sums,
)
from odesim.fitting.statistics.residuals import least_variance
from odesim.prediction.baseline import Baseline
from odesim.prediction.experiment import Experiment, Sweep, lead_of, resting_input
from odesim.recording import Array

_CHANCE = 1e-4  # that noise alone brings in a term
_DECOYS = 4  # on either side of a frequency
_MAINS_HZ, _HARMONICS = (50.0, 60.0), (1, 2, 3)
_MAINS_WANDER_HZ = 0.3  # grids keep within about 0.2 Hz of their nominal frequency
_FEWEST_CYCLES, _LONG_SWEEP_MS = 2, 500.0
_SHORTEST_LEAD = 10  # samples
# A share of the sweep. After a shorter lead, rates can take up a drift and leave no slope behind.
_TELLING_LEAD = 0.02
_PLAIN = 5.0  # deviations of the lead, past which anyone would see a holding current
# A slope of more than this share of the peak, and this many deviations of the lead, is likelier to
# be a model's misfit than a drift.
_MOST_DRIFT, _MOST_DRIFT_DEVIATIONS = 0.015, 2.0

#: The overlaps of one residual with a term's shapes, and of another with its decoys.
_Overlaps = tuple[Array, Array]


def baseline_called_for(
    experiment: Experiment,
    residuals: Sequence[Array],
    peak: float,
    refitted: Callable[[Baseline], Sequence[Array]],
) -> Baseline:
    """From each sweep's data less the model's trace, (samples, 1), and the size of the response.
    `refitted` gives those residuals again, after a fit with another baseline."""
    found = _Terms(experiment, residuals, peak)
    baseline = Baseline(holding=True)
    for hz in found.everything.hum_hz:
        more = replace(baseline, hum_hz=(*baseline.hum_hz, hz))
        if found.stands_out(partial(_hum, hz), found.level, found.left) and found.suits_the_lead(
            baseline, more, found
        ):
            baseline = more
    more, sloped, judge = replace(baseline, drift=True), found.without(baseline), found
    if not (drifts := found.stands_out(_drift, sloped, found.left)) and found.has_slopes(sloped):
        # A fit that lacks a real drift bends the rates to it, and so fills the decoys.
        judge = _Terms(experiment, refitted(more), peak)
        drifts = found.stands_out(_drift, sloped, judge.left)
    if drifts and judge.is_plausible(more) and found.suits_the_lead(baseline, more, judge):
        baseline = more
    return baseline if baseline.terms > 1 or found.has_holding() else Baseline()


def left_out_drift(
    experiment: Experiment,
    residuals: Sequence[Array],
    peak: float,
    refitted: Callable[[], Sequence[Array]],
) -> Literal["absent", "possible", "clear"]:
    """Of a drift of any size. It is possible if neither the sweeps nor their leads rule it out,
    and clear if it also stands out from slow noise.

    The `residuals` are those that a fit without one leaves, after its baseline. `refitted` gives
    those of a fit with one.
    """

    def terms(parts: Sequence[Array]) -> "_Terms":
        pairs = zip(experiment.sweeps, parts, strict=True)  # masked samples may hold anything
        return _Terms(experiment, [np.where(s.weight[:, None] > 0, e, 0) for s, e in pairs], peak)

    found = terms(residuals)
    sloped = found.without(Baseline(holding=True))
    if min(lead.mean() for lead in found.leads) > _TELLING_LEAD and not found.has_slopes(sloped):
        return "absent"
    if (judge := terms(refitted())).is_worse_at_rest_than(found):
        return "absent"
    return "clear" if found.stands_out(_drift, sloped, judge.left) else "possible"


class _Terms:
    """The tests of single terms. `level` is the residual without a holding current and drift, and
    `left` is that without hum as well."""

    def __init__(self, experiment: Experiment, residuals: Sequence[Array], peak: float) -> None:
        #: The sweeps of each recording, and their residuals as (samples, repeats).
        self.recordings: list[tuple[Sweep, Array]] = []
        pairs = zip(experiment.sweeps, residuals, strict=True)
        for _, group in groupby(pairs, lambda pair: pair[0].recording):
            sweeps, parts = zip(*group, strict=True)
            self.recordings.append((sweeps[0], np.hstack(parts)))
        self.leads = [_lead(sweep) for sweep, _ in self.recordings]
        self.peak, self.floor = peak, least_variance(peak)
        self.level = self.without(Baseline(True, True))
        self.everything = Baseline(True, True, self._hum_frequencies())
        self.left = self.without(self.everything)

    @property
    def at_rest(self) -> float:
        """The deviation of single sweeps in their leads, or 0 if they have none."""
        pairs = zip(self.recordings, self.leads, strict=True)
        variances = [e[lead].var(axis=0).mean() for (_, e), lead in pairs if lead.any()]
        return float(np.sqrt(np.mean(variances or [0.0])))

    def stands_out(
        self,
        overlaps: Callable[[Sweep, Array, Array], _Overlaps],
        wholes: Sequence[Array],
        lefts: Sequence[Array],
    ) -> bool:
        """True if `wholes` hold more of a term than `lefts` do of its decoys. One F test is on the
        recordings' means, and another on the differences between their repeats."""
        squares, freedom = np.zeros((2, 2)), np.zeros((2, 2))
        for (sweep, _), whole, left in zip(self.recordings, wholes, lefts, strict=True):
            counted = (sweep.weight > 0)[:, None]
            for side, along in enumerate(overlaps(sweep, whole * counted, left * counted)):
                mean = along.mean(axis=1, keepdims=True)
                squares[:, side] += np.square(mean).sum(), np.square(along - mean).sum()
                freedom[:, side] += len(along), len(along) * (whole.shape[1] - 1)
        return any(
            term / count > fdtri(count, decoys, 1 - _CHANCE) * max(noise / decoys, self.floor)
            for (term, noise), (count, decoys) in zip(squares, freedom, strict=True)
            if count and decoys
        )

    def has_holding(self) -> bool:
        """By the lead alone, where there is one."""
        pairs = zip(self.recordings, self.leads, strict=True)
        resting = [e[lead].mean(axis=1) for (_, e), lead in pairs if lead.any()]
        least = np.sqrt(self.floor)
        plain = any(abs(part.mean()) > _PLAIN * max(part.std(), least) for part in resting)
        return plain or self.stands_out(_holding, [e for _, e in self.recordings], self.level)

    def has_slopes(self, wholes: Sequence[Array]) -> bool:
        """True if they slope by more than they would if what is left were white noise."""
        sweeps = [sweep for sweep, _ in self.recordings]
        along = np.concatenate(list(map(_along_slope, sweeps, wholes)), axis=None)
        pairs = zip(sweeps, self.left, strict=True)
        white = max(float(np.mean([e[sweep.weight > 0].var() for sweep, e in pairs])), self.floor)
        return bool(along @ along > white * chdtri(along.size, _CHANCE))

    def is_plausible(self, drifting: Baseline) -> bool:
        """True if the drift is small, or if the leads have that slope by themselves."""
        rises = [drifting.projection(sweep).sizes(e)[1] for sweep, e in self.recordings]
        slope = np.sqrt(np.mean(np.square(np.concatenate(rises))))
        if slope <= max(_MOST_DRIFT * self.peak, _MOST_DRIFT_DEVIATIONS * self.at_rest):
            return True
        before, after = (
            [e - e.mean(axis=0) for e in self._in_leads(b)]
            for b in (replace(drifting, drift=False), drifting)
        )
        noise = max(long_run(autocovariance(after)), self.floor) if after else self.floor
        return bool(_squares(before) - _squares(after) > noise * chdtri(1, _CHANCE))

    def suits_the_lead(self, fewer: Baseline, more: Baseline, judge: "_Terms") -> bool:
        """False if the further term makes the fit worse where the cell is at rest. The `judge`
        has the residuals that go with it."""
        return _squares(judge._in_leads(more)) <= _squares(self._in_leads(fewer))

    def is_worse_at_rest_than(self, other: "_Terms") -> bool:
        """True if the leads' slopes, or the leads as a whole, fit worse by more than noise."""
        if not (wholes := [one._in_leads(Baseline()) for one in (self, other)])[0]:
            return False
        # Apart, since a level that both miss would hide a slope that only one does.
        slopes = [[e - e.mean(axis=0) for e in leads] for leads in wholes]
        noise = max(long_run(autocovariance(slopes[1])), self.floor)
        chance = noise * chdtri(sum(e.shape[1] for e in wholes[0]), _CHANCE)
        return any(_squares(ours) - _squares(theirs) > chance for ours, theirs in (wholes, slopes))

    def without(self, baseline: Baseline) -> list[Array]:
        return [e - baseline.projection(sweep)(e) for sweep, e in self.recordings]

    def _in_leads(self, baseline: Baseline) -> list[Array]:
        pairs = zip(self.without(baseline), self.leads, strict=True)
        return [e[lead] for e, lead in pairs if lead.any()]

    def _hum_frequencies(self) -> tuple[float, ...]:
        """The mains frequency that the residuals have more of, and its first harmonics, as far as
        the sweeps are long enough and sampled fast enough to show them."""
        duration = min(float(sweep.step.sum()) for sweep, _ in self.recordings)
        nyquist = 500 / max(float(sweep.step[0]) for sweep, _ in self.recordings)
        if duration < _FEWEST_CYCLES * 1000 / min(_MAINS_HZ) or nyquist <= 1.2 * max(_MAINS_HZ):
            return ()
        # Only in a long sweep does the grid's wander shift the phase.
        steps = np.linspace(-1, 1, 61) if duration > _LONG_SWEEP_MS else np.zeros(1)
        tried = np.add.outer(_MAINS_HZ, _MAINS_WANDER_HZ * steps).ravel()
        power = np.zeros(len(tried))
        for (sweep, _), e in zip(self.recordings, self.level, strict=True):
            sums = fourier_sums(e * (sweep.weight > 0)[:, None], float(sweep.step[0]), tried)
            power += np.square(np.abs(sums)).sum(axis=1) / len(e)
        mains = round(float(tried[power.argmax()]), 2)
        return tuple(n * mains for n in _HARMONICS if 1.2 * n * mains < nyquist)


def _hum(hz: float, sweep: Sweep, whole: Array, left: Array) -> _Overlaps:
    """The decoys fit a few more or fewer whole cycles into the sweep."""
    spacing, counted = 1000 / sweep.step.sum(), sweep.weight > 0
    near = [
        hz + n * spacing for n in range(-_DECOYS, _DECOYS + 1) if n and hz + n * spacing > spacing
    ]
    waves = _centred(Baseline(hum_hz=(hz,)).shapes(sweep), sweep)
    decoys = along_waves(left, counted, float(sweep.step[0]), np.array(near), sines=True)
    return along_shapes(whole, counted, waves), decoys


def _drift(sweep: Sweep, whole: Array, left: Array) -> _Overlaps:
    return _along_slope(sweep, whole), _along_slow_waves(sweep, left)


def _along_slope(sweep: Sweep, series: Array) -> Array:
    slope, counted = _centred(Baseline(drift=True).shapes(sweep), sweep), sweep.weight > 0
    return along_shapes(series * counted[:, None], counted, slope)


def _holding(sweep: Sweep, whole: Array, left: Array) -> _Overlaps:
    """The decoys are later stretches that are as long as the lead."""
    lead, counted = _lead(sweep), sweep.weight > 0
    term = along_shapes(whole, counted, (lead if lead.any() else counted)[:, None].astype(float))
    length = int(np.flatnonzero(lead)[-1]) + 1 if lead.any() else len(sweep)
    if (count := min(len(sweep) // length - 1, 2 * _DECOYS)) < _DECOYS:
        return term, _along_slow_waves(sweep, left)
    return term, along_stretches(left[length:], counted[length:], length, count)


def _along_slow_waves(sweep: Sweep, left: Array) -> Array:
    """The slowest cosines that a slope is not."""
    hz = 500 * (2 + np.arange(2 * _DECOYS)) / sweep.step.sum()
    return along_waves(left, sweep.weight > 0, float(sweep.step[0]), hz, sines=False)


def _squares(parts: Sequence[Array]) -> float:
    return sum(float(np.vdot(part, part)) for part in parts)


def _centred(shapes: Array, sweep: Sweep) -> Array:
    return shapes - shapes[sweep.weight > 0].mean(axis=0)


def _lead(sweep: Sweep) -> np.ndarray:
    """True at the samples that count from before the input changes, if the cell is at rest then."""
    end = lead_of(sweep.input)
    lead = (np.arange(len(sweep)) < end - end // 20) & (sweep.weight > 0)
    lit = (sweep.input[0] != resting_input(sweep.input)).any()
    return lead & (lead.sum() >= _SHORTEST_LEAD and not lit)
