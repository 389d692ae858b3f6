"""The noise in recordings, estimated without any model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odesim.recording import Array, Recording

_SHORTEST_BASELINE = 30  # samples
_LONGEST_SERIES = 200_000  # samples; more would not change the estimate


@dataclass(frozen=True)
class Noise:
    """
    Attributes:
        variance: Of one sample of the averaged recording.
        long_run: The variance that independent samples would need to make a mean as uncertain as
            these correlated ones do. For white noise it equals `variance`.
        square_long_run: The same for the squared noise.
        samples: How many the estimate rests on.
        source: "repeats", "the baseline" or "sample-to-sample differences".
    """

    variance: float
    long_run: float
    square_long_run: float
    samples: int
    source: str

    @property
    def deviation(self) -> float:
        return math.sqrt(self.variance)

    def least_misfit(self, rmse: float, samples: int) -> float:
        """The RMS of what noise cannot explain in an error measured on that many samples, giving
        the model the benefit of three standard errors."""
        doubt = 3 * math.sqrt(self.square_long_run * (1 / samples + 1 / self.samples))
        return math.sqrt(max(0.0, rmse * rmse - self.variance - doubt))


def estimate_noise(recordings: Sequence[Recording]) -> Noise:
    """From repeats if there are any, else from the stretch before the input first changes, and
    failing that from second differences, which holds only for white noise."""
    source, samples = "repeats", 0
    series: list[Array] = []
    for recording in recordings:
        if recording.repeats is not None and (count := len(recording.repeats)) > 1:
            kept = recording.repeats[:, recording.counted]
            kept = kept - kept[0]  # so that equal repeats give exactly zero
            series += list((kept - kept.mean(axis=0)) / math.sqrt(count - 1))
            samples += (count - 1) * kept[0].size
    if not series:
        source = "the baseline"
        series = [b for r in recordings if len(b := _baseline(r)) >= _SHORTEST_BASELINE]
    if series:
        # Baselines are centred together, since an offset between sweeps is noise to a fit too.
        centre = np.concatenate(series).mean(axis=0)
        series = [part - centre for part in series]
        squares = [part**2 for part in series]
        variance = float(np.concatenate(squares).mean())
        spread = long_run_variance([square - variance for square in squares])
        samples = samples or sum(part.size for part in series)
        return Noise(variance, long_run_variance(series), spread, samples, source)
    bends = np.concatenate([np.diff(r.output[r.counted], 2, axis=0).ravel() for r in recordings])
    # The median passes over the few bends that are signal. 0.6745 is that of |N(0, 1)|.
    variance = float(np.median(np.abs(bends)) / 0.6745) ** 2 / 6 if len(bends) else 0.0
    samples = max(len(bends) // 5, 1)
    return Noise(variance, variance, 2 * variance**2, samples, "sample-to-sample differences")


def _baseline(recording: Recording) -> Array:
    u = recording.stimulus.input.reshape(len(recording), -1)
    # A measured input jitters, so only a clear departure counts as its change.
    end = (np.abs(u - u[0]) > 0.02 * np.ptp(u, axis=0)).any(axis=1).argmax()
    end -= end // 20  # filters, and light logged late, put some response before the change
    baseline = recording.output[:end][recording.counted[:end]]
    # A sweep that begins with the light already on has no baseline.
    driven = len(baseline) and np.ptp(baseline) > 0.5 * np.ptp(recording.output[recording.counted])
    return baseline[:0] if driven and u[0].any() else baseline


def long_run_variance(series: Sequence[Array]) -> float:
    """The sum of the autocovariance of zero-mean series over all lags, cut where sums of
    neighbouring lags first turn negative (Geyer's rule). It is at least the variance."""
    columns = [c[:_LONGEST_SERIES] for part in series for c in part.reshape(len(part), -1).T]
    covariance = np.zeros(max(map(len, columns)) + 2)
    for column in columns:
        spectrum = np.fft.rfft(column, 1 << (2 * len(column)).bit_length())
        covariance[: len(column)] += np.fft.irfft(np.abs(spectrum) ** 2)[: len(column)]
    covariance /= sum(map(len, columns))
    pairs = covariance[:-1:2] + covariance[1::2]
    return float(max(covariance[0], 2 * pairs[: (pairs <= 0).argmax()].sum() - covariance[0]))


def responds(recording: Recording) -> bool:
    """False if the input is zero throughout, or the output varies no more than its noise."""
    output = recording.output[recording.counted]
    if not recording.stimulus.input.any() or not np.ptp(output):
        return False
    deviation = math.sqrt(output.var(axis=0).mean())
    return estimate_noise([recording]).least_misfit(deviation, output.size) > 0
