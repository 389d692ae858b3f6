"""How much of some shapes a series holds, without an array of all samples by all shapes.

A series is (samples, repeats), and zero wherever `counted` is False. An overlap is its product with
a shape that has unit length over the counted samples. Each function gives (shapes, repeats), and
leaves out a shape that has no length there.
"""

import math

import numpy as np
from numpy.typing import NDArray

from odesim.portable import complex_exp
from odesim.recording import Array

Mask = NDArray[np.bool_]
_ROUNDING = 1e-9  # of the count of samples: a wave's squared length below this is none


def fourier_sums(series: Array, dt_ms: float, hz: Array) -> NDArray[np.complex128]:
    """Σ series·exp(2πi·hz·t) for each frequency and repeat, with t = 0 at the first sample."""
    # A phase is that of a block's start plus that within the block, so few waves are needed.
    length = math.isqrt(len(series)) + 1
    blocks = -(-len(series) // length)
    padded = np.zeros((blocks * length, series.shape[1]))
    padded[: len(series)] = series
    turn = 2e-3j * np.pi * dt_ms * hz[:, None]
    within = complex_exp(turn * np.arange(length))
    starts = complex_exp(turn * length * np.arange(blocks))
    parts = padded.reshape(blocks, length, -1).transpose(1, 0, 2).reshape(length, -1)
    sums = (within.real @ parts + 1j * (within.imag @ parts)).reshape(len(hz), blocks, -1)
    return np.einsum("fb,fbr->fr", starts, sums)


def along_waves(series: Array, counted: Mask, dt_ms: float, hz: Array, sines: bool) -> Array:
    """With a cosine at each frequency, and then with its sine if `sines`."""
    sums, count = fourier_sums(series, dt_ms, hz), counted.sum()
    doubled = fourier_sums(counted[:, None].astype(float), dt_ms, 2 * hz)[:, 0].real
    products = np.concatenate([sums.real, sums.imag]) if sines else sums.real
    squares = (count + np.concatenate([doubled, -doubled])[: len(products)]) / 2
    return _normalised(products, np.where(squares > _ROUNDING * count, squares, 0))


def along_stretches(series: Array, counted: Mask, length: int, count: int) -> Array:
    """With a constant on each of the first `count` stretches of `length` samples."""
    sums = series[: count * length].reshape(count, length, -1).sum(axis=1)
    return _normalised(sums, counted[: count * length].reshape(count, length).sum(axis=1))


def along_shapes(series: Array, counted: Mask, shapes: Array) -> Array:
    """With each column of (samples, shapes)."""
    return _normalised(shapes.T @ series, np.einsum("n,ns,ns->s", counted, shapes, shapes))


def _normalised(products: Array, squares: Array) -> Array:
    return products[squares > 0] / np.sqrt(squares[squares > 0, None])
