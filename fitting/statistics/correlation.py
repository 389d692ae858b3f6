"""How far correlated noise moves a weighted sum of samples, such as a fit's score.

A series is (samples, outputs), and its directions are (samples, outputs, count). Different
series, and different outputs, are taken as independent.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from odesim.recording import Array

_LONGEST_SERIES = 200_000  # samples; more would not change an estimate
_BLOCK = 4  # in lengths of the autocovariance, so that neighbouring blocks are nearly independent


def lagged_sums(series: Sequence[Array]) -> Array:
    """Σ x[t]·x[t + lag] for each lag from zero, summed over all columns of all series."""
    parts = [part[:_LONGEST_SERIES].reshape(min(len(part), _LONGEST_SERIES), -1) for part in series]
    longest = max(map(len, parts))
    size = fft.next_fast_len(2 * longest, real=True)
    power = sum((np.abs(fft.rfft(part.T, size)) ** 2).sum(axis=0) for part in parts)
    return fft.irfft(power, size)[:longest]


def autocovariance(series: Sequence[Array], added: Array | float = 0.0) -> Array:
    """Of zero-mean series, from lag zero on. `added` joins their lagged sums.

    It is kept until sums of neighbouring lags first turn negative (Geyer's rule), since only
    noise follows, and then fades out over as many lags again.
    """
    sums = lagged_sums(series) + added
    lags, pairs = np.arange(len(sums)), np.zeros(len(sums))
    for part in series:
        pairs += (min(len(part), _LONGEST_SERIES) - lags).clip(0) * (part.size // len(part))
    # The longest lags rest on few pairs, and are shrunk.
    covariance = sums / np.maximum(pairs, pairs[0] / 2)
    padded = np.append(covariance, [0.0, 0.0, 0.0])
    cut = max(2 * int((padded[:-1:2] + padded[1::2] <= 0).argmax()), 1)
    return (covariance * (2 - (lags + 1) / cut).clip(0, 1))[: 2 * cut - 1]


def long_run(covariance: Array) -> float:
    """The variance that independent samples would need to make a long mean as uncertain as
    these correlated ones do. It is at least the variance."""
    return float(max(covariance[0], 2 * covariance.sum() - covariance[0]))


def stationary_scatter(directions: Sequence[Array], covariance: Array) -> Array:
    """The covariance of Σ direction·noise, for noise with that autocovariance throughout."""
    count = directions[0].shape[-1]
    total = np.zeros((count, count))
    for part in directions:
        size = fft.next_fast_len(len(part) + 2 * len(covariance), real=True)
        spectrum = (2 * fft.rfft(covariance, size).real - covariance[0]).clip(0)
        spectrum[1 : (size + 1) // 2] *= 2  # for the negative frequencies
        shaped = fft.rfft(part, size, axis=0) * np.sqrt(spectrum / size)[:, None, None]
        shaped = shaped.reshape(-1, count)
        total += (shaped.conj().T @ shaped).real
    return total


def repeat_scores(directions: Array, departures: Array, covariance: Array) -> Array:
    """Σ direction·noise over blocks of time, as (blocks, repeats, count). Their sum of squares is
    the scatter, however the noise varies with the signal. See `noise.departures`."""
    blocks = max(1, len(directions) // max(_BLOCK * len(covariance), len(directions) // 64))
    size = -(-len(directions) // blocks)
    return np.stack(
        [
            np.tensordot(departures[:, at : at + size], directions[at : at + size], 2)
            for at in range(0, len(directions), size)
        ]
    )
