"""What a set of recordings says about each candidate, in terms of the noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import TYPE_CHECKING, Self

import numpy as np

from odesim.fitting.statistics.correlation import (
    autocovariance,
    long_run,
    repeat_scores,
    stationary_scatter,
)
from odesim.fitting.statistics.noise import RESOLUTION, Noise, departures
from odesim.fitting.statistics.scales import misfit_by_scale
from odesim.recording import Array, Recording

if TYPE_CHECKING:
    from odesim.fitting.result import Fit

_FEWEST_INDEPENDENT = 50  # samples; with fewer, the penalty for a parameter would vanish
#: Behind a rig, a lead under this share of the signal's range is no lead. The rig's model is never
#: exact, and a larger scheme soaks up what it leaves: on simulated rigs, up to a fifth of this.
MARGIN = 0.001
_CERTAIN = 1e12  # log odds; finite, so that they can be summed

Pairwise = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Errors:
    """Each candidate's RMSE over the same samples, and their noise.

    Attributes:
        by_scale: The misfit that each one's residuals show scale by scale, where that is known.
    """

    rmse: dict[str, float]
    samples: int
    noise: Noise
    by_scale: dict[str, float] = field(default_factory=dict)

    def misfit(self, name: str) -> float:
        """The least RMS that noise cannot explain."""
        whole = self.noise.least_misfit(self.rmse[name], self.samples)
        return max(whole, self.by_scale.get(name, 0.0))

    def most_misfit(self, name: str) -> float:
        """The largest RMS that the noise could hide."""
        return max(self.noise.most_misfit(self.rmse[name], self.samples), self.misfit(name))

    def squares_gained(self, name: str, rival: str) -> float:
        """By how much the rival's sum of squares is the larger."""
        ours, theirs = self.rmse[name], self.rmse[rival]
        return 0.0 if ours == theirs else self.samples * (theirs - ours) * (theirs + ours)

    def log_odds(self, name: str, rival: str, variances: Pairwise) -> float:
        if not (lead := self.squares_gained(name, rival)):
            return 0.0
        return max(-_CERTAIN, min(lead / (2 * variances[name][rival]), _CERTAIN))

    def among(self, names: Sequence[str]) -> Self:
        return replace(self, rmse={name: self.rmse[name] for name in names})


@dataclass(frozen=True)
class Evidence:
    """A lead in the sum of squares is weighed against the variance of the noise, projected on
    the difference of the two traces. For any Gaussian noise, that gives the likelihood ratio of
    the data's projection on that difference. So slow noise hides only slow differences.

    Attributes:
        fitted: The errors of the fits to all recordings so far.
        complexity: The number of free parameters of each candidate.
        penalty: For one parameter, as log odds: the Bayesian information criterion's, counting
            only independent samples.
        fit_variances: For each pair of fits.
        prediction_variances: For each pair of predictions of the newest recording.
        margin: The least RMS lead that counts, in the output's unit. It is 0 if no fit has any
            artefact.
    """

    fitted: Errors
    signal_range: float
    complexity: dict[str, int]
    penalty: float
    fit_variances: Pairwise
    prediction_variances: Pairwise
    margin: float = 0.0

    @classmethod
    def of(
        cls,
        fits: Mapping[str, "Fit"],
        recordings: Sequence[Recording],
        predictions: Mapping[str, Array] | None = None,
    ) -> "Evidence":
        best = min(fits.values(), key=lambda fit: fit.rmse)
        plain = best.without_artefacts(recordings)
        noise, covariance = best.noise(recordings)
        outputs = [recording.output[recording.counted] for recording in plain]
        samples, signal_range = sum(o.size for o in outputs), _range(outputs, noise)
        # If no model is exact, small differences between them prove little. So what the best fit
        # leaves unexplained counts as noise too.
        residuals = {
            name: list(map(Recording.residual, recordings, fit.predictions))
            for name, fit in fits.items()
            if math.isfinite(fit.rmse)
        }
        closest = min(fits, key=lambda name: fits[name].rmse)
        unexplained = autocovariance(residuals[closest]) if residuals else covariance
        floor = np.array([(RESOLUTION * signal_range) ** 2])
        covariances = covariance, unexplained, floor
        independent = samples * max(c[0] for c in covariances) / max(map(long_run, covariances))
        newest = {name: [trace] for name, trace in (predictions or {}).items()}
        errors = {name: fit.rmse for name, fit in fits.items()}
        return cls(
            Errors(errors, samples, noise, misfit_by_scale(residuals, plain)),
            signal_range,
            {name: fit.complexity for name, fit in fits.items()},
            math.log(max(independent, _FEWEST_INDEPENDENT)) / 2,
            _projected_variances(
                {n: fit.predictions for n, fit in fits.items()}, plain, covariances
            ),
            _projected_variances(newest, plain[-1:], covariances),
            MARGIN * signal_range * any(fit.artefacts for fit in fits.values()),
        )

    @property
    def ranking(self) -> tuple[str, ...]:
        """By the fits alone, best first, with a penalty for each parameter."""
        errors = self.fitted.rmse
        closest = min(errors, key=errors.__getitem__)

        def shortfall(name: str) -> float:
            lost = self.likelihood(closest, name) * (not self.is_slight(closest, name))
            return lost + self.complexity[name] * self.penalty

        return tuple(sorted(errors, key=shortfall))

    def likelihood(self, name: str, rival: str) -> float:
        """The log-likelihood ratio of the two fits."""
        return self.fitted.log_odds(name, rival, self.fit_variances)

    def fit_odds(self, name: str, rival: str) -> float:
        """The log odds from the fits. Extra parameters are penalised, but fewer earn nothing.
        Nor does a lead within the margin."""
        extra = max(0, self.complexity[name] - self.complexity[rival])
        likelihood = self.likelihood(name, rival)
        return (
            min(likelihood, 0) if self.is_slight(name, rival) else likelihood
        ) - extra * self.penalty

    def gain(self, name: str, rival: str) -> float:
        """The RMS of what the candidate's fit explains and the rival's does not."""
        return math.sqrt(max(0.0, self.fitted.squares_gained(name, rival)) / self.fitted.samples)

    def is_slight(self, name: str, rival: str) -> bool:
        """True if the candidate is no simpler, and its lead is one that the rig's model, or the
        lack of one, could have produced."""
        no_simpler = self.complexity[name] >= self.complexity[rival]
        return no_simpler and self.gain(name, rival) < self.margin

    def most_gain(self, name: str, rival: str, log_odds: float) -> float:
        """The largest RMS by which the rival may be nearer the truth: the fits speak against
        anything larger with those odds."""
        seen = math.sqrt(max(0.0, self.fitted.squares_gained(rival, name)))
        hidden = math.sqrt(2 * log_odds * self.fit_variances[name][rival])
        return (seen + hidden) / math.sqrt(self.fitted.samples)


def _projected_variances(
    traces: Mapping[str, Sequence[Array]],
    recordings: Sequence[Recording],
    covariances: Sequence[Array],
) -> Pairwise:
    """The largest of what each autocovariance, and the repeats themselves, make of the noise."""
    table: Pairwise = {name: {} for name in traces}
    repeats = [departures(recording) for recording in recordings]
    for name, rival in combinations(traces, 2):
        with np.errstate(all="ignore"):
            apart = [
                (ours - theirs).reshape(len(r), -1, 1)[r.counted]
                for r, ours, theirs in zip(recordings, traces[name], traces[rival], strict=True)
            ]
            size = math.sqrt(sum(np.square(part).sum() for part in apart))
        if 0 < size < math.inf:
            apart = [part / size for part in apart]
            scores = (
                repeat_scores(part, noise, covariances[0])
                for part, noise in zip(apart, repeats, strict=True)
                if noise is not None
            )
            variances = [stationary_scatter(apart, c).item() for c in covariances]
            variances.append(sum(float(np.square(s).sum()) for s in scores))
        else:
            variances = [long_run(c) for c in covariances]
        table[name][rival] = table[rival][name] = max(variances)
    return table


def _range(outputs: Sequence[Array], noise: Noise) -> float:
    """Peak to peak, less what the noise adds to the two extremes."""
    whole = float(np.ptp(np.concatenate(outputs), axis=0).max())
    return max(whole - 6 * noise.deviation, whole / 4)
