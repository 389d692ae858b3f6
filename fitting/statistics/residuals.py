"""The noise that a fit leaves in single sweeps, and how far it can move a weighted sum of them.

Repeats share a model's misfit but not their noise. So each recording is split into the mean of its
repeats and their departures from it, and each part has its own autocovariance.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from odesim.fitting.statistics.correlation import autocovariance, long_run, stationary_scatter
from odesim.prediction.experiment import Experiment
from odesim.recording import Array


def least_variance(peak: float) -> float:
    """What stands in for the noise where there is none: a 16-bit card resolves little more."""
    return (1e-4 * peak) ** 2


def split_repeats(
    experiment: Experiment, values: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    """From (samples, outputs, ...) for each sweep, at the samples that count: each recording's
    mean, and its departures with the repeats along the axis of outputs. The squares of the two
    parts sum to the weighted squares of the sweeps."""
    means, departures = [], []
    pairs = zip(experiment.sweeps, values, strict=True)
    for _, group in groupby(pairs, lambda pair: pair[0].recording):
        sweeps, parts = zip(*group, strict=True)
        counted = sweeps[0].weight > 0
        repeats = np.stack(parts, axis=1)
        repeats = repeats if counted.all() else repeats[counted]
        means.append(repeats.mean(axis=1))
        if (count := len(parts)) > 1:
            apart = (repeats - means[-1][:, None]) / math.sqrt(count)
            departures.append(apart.reshape(len(apart), -1, *apart.shape[3:]))
    return means, departures


class SweepNoise:
    """From the residual (samples, outputs) of each sweep, and the size of the response.

    Attributes:
        squares: The weighted sum of squares of all the sweeps.
        covariances: The autocovariances of the means and of the departures, both on the scale of
            an averaged recording.
    """

    def __init__(self, experiment: Experiment, residuals: Sequence[Array], peak: float) -> None:
        self.floor = least_variance(peak)
        means, departures = split_repeats(experiment, residuals)
        self.squares = sum(float(np.vdot(part, part)) for part in (*means, *departures))
        self.covariances = [autocovariance(means)]
        if departures:
            # The mean has taken one repeat's worth of the noise.
            outputs = means[0].shape[1]
            scaled = [d / math.sqrt(1 - outputs / d.shape[1]) for d in departures]
            self.covariances.append(autocovariance(scaled))

    @property
    def bounds(self) -> tuple[float, float]:
        """About the least and the most that `along` can give: for the quickest direction, and for
        the slowest."""
        quick = min(c[0] - (c[1] if len(c) > 1 else 0) for c in self.covariances)
        return max(quick, self.floor), max(*map(long_run, self.covariances), self.floor)

    def along(self, experiment: Experiment, direction: Sequence[Array]) -> float:
        """The variance of the noise's projection on a direction, given for each sweep."""
        parts = split_repeats(experiment, [d[..., None] for d in direction])
        size = sum(float(np.vdot(d, d)) for part in parts for d in part)
        if not 0 < size < math.inf:
            return self.bounds[1]
        pairs = zip(parts, self.covariances, strict=False)
        return max(sum(stationary_scatter(d, c).item() for d, c in pairs) / size, self.floor)
