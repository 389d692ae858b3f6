"""What a set of recordings says about each candidate, in terms of the noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from odesim.fitting.noise import Noise, estimate_noise, long_run_variance
from odesim.recording import Recording

if TYPE_CHECKING:
    from odesim.fitting.result import Fit

# No rig resolves less than this share of its signal, so without noise it stands in for the noise.
_RESOLUTION = 3e-4


@dataclass(frozen=True)
class Errors:
    """Each candidate's RMSE over the same samples, and their noise."""

    rmse: dict[str, float]
    samples: int
    noise: Noise

    def misfit(self, name: str) -> float:
        return self.noise.least_misfit(self.rmse[name], self.samples)

    def lead(self, name: str, rival: str) -> float:
        """By how much the rival's sum of squares is the larger."""
        ours, theirs = self.rmse[name], self.rmse[rival]
        return 0.0 if ours == theirs else self.samples * (theirs - ours) * (theirs + ours)


@dataclass(frozen=True)
class Evidence:
    """
    Attributes:
        fitted: The errors of the fits to all recordings so far.
        yardstick: The variance against which sums of squares are weighed. It allows for
            autocorrelation, and is the best fit's residual where that is more than the noise:
            if no model is exact, small differences between them prove little.
        complexity: The number of free parameters of each candidate.
    """

    fitted: Errors
    signal_range: float
    yardstick: float
    complexity: dict[str, int]

    @classmethod
    def of(cls, fits: Mapping[str, "Fit"], recordings: Sequence[Recording]) -> "Evidence":
        noise = estimate_noise(recordings)
        outputs = [recording.output[recording.counted] for recording in recordings]
        best = min(fits.values(), key=lambda fit: fit.rmse)
        residuals = [r.residual(p) for r, p in zip(recordings, best.predictions, strict=True)]
        signal_range = _range(outputs, noise)
        unexplained = long_run_variance(residuals) if math.isfinite(best.rmse) else 0.0
        return cls(
            Errors({n: fit.rmse for n, fit in fits.items()}, sum(o.size for o in outputs), noise),
            signal_range,
            max(noise.long_run, unexplained, (_RESOLUTION * signal_range) ** 2),
            {name: fit.complexity for name, fit in fits.items()},
        )

    def log_odds(self, lead: float) -> float:
        """The log-likelihood ratio for that lead in the sum of squares."""
        return lead / (2 * self.yardstick)

    def penalty(self, name: str) -> float:
        """What the Bayesian information criterion charges for the parameters, as log odds."""
        return self.complexity[name] / 2 * math.log(self.fitted.samples)

    def fit_odds(self, name: str, rival: str) -> float:
        """The log odds from the fits. Extra parameters are charged, but fewer earn nothing."""
        charge = max(0.0, self.penalty(name) - self.penalty(rival))
        return self.log_odds(self.fitted.lead(name, rival)) - charge


def _range(outputs: Sequence[np.ndarray], noise: Noise) -> float:
    """Peak to peak, less what the noise adds to the two extremes."""
    whole = float(max(o.max() for o in outputs) - min(o.min() for o in outputs))
    return max(whole - 6 * noise.deviation, whole / 4)
