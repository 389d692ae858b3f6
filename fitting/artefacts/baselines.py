"""Finds which terms of a baseline the residuals call for: a holding current, drift and hum.

A wrong model leaves slow or periodic residuals too, which these terms could soak up. The stretch
before the input changes tells the two apart, since no model is wrong there.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.special import chdtri

from odesim.fitting.statistics.correlation import stationary_scatter
from odesim.fitting.statistics.residuals import SweepNoise, split_repeats
from odesim.prediction.baseline import Baseline
from odesim.prediction.experiment import Experiment, Sweep, lead_of, resting_input
from odesim.recording import Array

_CHANCE = 1e-4  # that noise alone brings in a term
_MAINS_HZ, _HARMONICS = (50.0, 60.0), (1, 2, 3)
_MAINS_WANDER_HZ = 0.3  # grids keep within about 0.2 Hz of their nominal frequency
_FEWEST_CYCLES, _LONG_SWEEP_MS = 2, 500.0
_SHORTEST_LEAD = 10  # samples
_PLAIN = 2.0  # deviations of the lead, past which anyone would see a holding current
# A slope of more than this share of the peak, and this many deviations of the lead, is no drift.
_MOST_DRIFT, _MOST_DRIFT_DEVIATIONS = 0.015, 2.0


def baseline_called_for(
    experiment: Experiment, residuals: Sequence[Array], peak: float
) -> Baseline:
    """From each sweep's data less the model's trace, (samples, 1), and the size of the response."""
    found = _Terms(experiment, residuals, peak)
    baseline = Baseline(holding=True)
    for hz in found.everything.hum_hz:
        more = replace(baseline, hum_hz=(*baseline.hum_hz, hz))
        if found.stands_out(Baseline(hum_hz=(hz,))) and found.suits_the_lead(baseline, more):
            baseline = more
    more = replace(baseline, drift=True)
    plausible = found.slope(more) <= max(_MOST_DRIFT * peak, _MOST_DRIFT_DEVIATIONS * found.at_rest)
    if (
        plausible
        and found.stands_out(Baseline(drift=True))
        and found.suits_the_lead(baseline, more)
    ):
        baseline = more
    return baseline if baseline.terms > 1 or found.has_holding() else Baseline()


class _Terms:
    """The tests of single terms. The noise is what is left once every term is taken out."""

    def __init__(self, experiment: Experiment, residuals: Sequence[Array], peak: float) -> None:
        self.experiment, self.residuals = experiment, residuals
        #: The sweeps of each recording, and their residuals as (samples, repeats).
        self.recordings: list[tuple[Sweep, Array]] = []
        pairs = zip(experiment.sweeps, residuals, strict=True)
        for _, group in groupby(pairs, lambda pair: pair[0].recording):
            sweeps, parts = zip(*group, strict=True)
            self.recordings.append((sweeps[0], np.hstack(parts)))
        self.leads = [_lead(sweep) for sweep, _ in self.recordings]
        self.everything = Baseline(True, True, self._hum_frequencies())
        left = [column[:, None] for e in self._without(self.everything) for column in e.T]
        self.noise = SweepNoise(experiment, left, peak)

    @property
    def at_rest(self) -> float:
        """The deviation of single sweeps in their leads, or 0 if they have none."""
        pairs = zip(self.recordings, self.leads, strict=True)
        variances = [e[lead].var(axis=0).mean() for (_, e), lead in pairs if lead.any()]
        return float(np.sqrt(np.mean(variances or [0.0])))

    def stands_out(self, term: Baseline) -> bool:
        """True if noise cannot explain the residuals' projection on that term."""
        shapes = []
        for sweep, _ in self.recordings:
            columns = term.shapes(sweep)[sweep.weight > 0]
            shapes.append(columns - columns.mean(axis=0) * (not term.holding))
        return self._beyond_noise(shapes)

    def has_holding(self) -> bool:
        """By the lead alone, where there is one."""
        if not any(lead.any() for lead in self.leads):
            return self.stands_out(Baseline(holding=True))
        pairs = list(zip(self.recordings, self.leads, strict=True))
        resting = [e[lead].mean(axis=1) for (_, e), lead in pairs if lead.any()]
        least = np.sqrt(self.noise.floor)
        if any(abs(part.mean()) > _PLAIN * max(part.std(), least) for part in resting):
            return True
        return self._beyond_noise([1.0 * lead[s.weight > 0, None] for (s, _), lead in pairs])

    def suits_the_lead(self, fewer: Baseline, more: Baseline) -> bool:
        """False if the further term makes the fit worse where the cell is at rest."""
        before, after = (
            sum(
                np.square(e[lead]).sum()
                for e, lead in zip(self._without(b), self.leads, strict=True)
            )
            for b in (fewer, more)
        )
        return bool(after <= before)

    def slope(self, baseline: Baseline) -> float:
        """The RMS rise over a sweep."""
        rises = [baseline.projection(sweep).sizes(e)[1] for sweep, e in self.recordings]
        return float(np.sqrt(np.mean(np.square(np.concatenate(rises)))))

    def _without(self, baseline: Baseline) -> list[Array]:
        return [e - baseline.projection(sweep)(e) for sweep, e in self.recordings]

    def _beyond_noise(self, shapes: Sequence[Array]) -> bool:
        """A chi-squared test on the recordings' means, and another on their repeats."""
        means, departures = split_repeats(self.experiment, self.residuals)
        repeated = [s for s, (_, e) in zip(shapes, self.recordings, strict=True) if e.shape[1] > 1]
        for own, parts, covariance in zip(
            (shapes, repeated), (means, departures), self.noise.covariances, strict=False
        ):
            statistic, freedom = 0.0, 0
            for columns, part in zip(own, parts, strict=True):
                variances = stationary_scatter([columns[:, None]], covariance).diagonal()
                variances = np.maximum(variances, self.noise.floor * np.square(columns).sum(0))
                seen = variances > 0
                statistic += float(
                    (np.square(columns.T @ part)[seen] / variances[seen, None]).sum()
                )
                freedom += int(seen.sum()) * max(part.shape[1] - 1, 1)
            if freedom and statistic > chdtri(freedom, _CHANCE):
                return True
        return False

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
        for (sweep, _), e in zip(self.recordings, self._without(Baseline(True, True)), strict=True):
            power += _power(e * (sweep.weight > 0)[:, None], float(sweep.step[0]), tried)
        mains = round(float(tried[power.argmax()]), 2)
        return tuple(n * mains for n in _HARMONICS if 1.2 * n * mains < nyquist)


def _lead(sweep: Sweep) -> np.ndarray:
    """True at the samples that count from before the input changes, if the cell is at rest then."""
    end = lead_of(sweep.input)
    lead = (np.arange(len(sweep)) < end - end // 20) & (sweep.weight > 0)
    lit = (sweep.input[0] != resting_input(sweep.input)).any()
    return lead & (lead.sum() >= _SHORTEST_LEAD and not lit)


def _power(series: Array, dt: float, frequencies: Array) -> Array:
    """Of (samples, repeats) at frequencies in Hz, summed over the repeats."""
    # Sums over a millisecond keep the mains, and spare a long sweep most of the work.
    width = max(1, int(1 / dt))
    sums = np.add.reduceat(series, np.arange(0, len(series), width))
    waves = np.exp(-2e-3j * np.pi * np.outer(frequencies, width * dt * np.arange(len(sums))))
    return np.square(np.abs(waves @ sums)).sum(axis=1) / len(series)
