"""From a regression's sums to capacitance, conductances and reversal potentials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from odesim.fitting.identification.regression import Sums
from odesim.recording import Array

#: Below this, the least eigenvalue of the regressors' correlation matrix is rounding.
SINGULAR = 1e-13
#: A channel is present if chance would give its evidence less often than this.
SIGNIFICANCE = 1e-4
#: A channel with less than this share of the ionic current is absent, however clean the data.
NEGLIGIBLE = 1e-3


def columns_of(channels: Sequence[int], count: int) -> list[int]:
    return [0, *(1 + i for i in channels), *(1 + count + i for i in channels)]


def excitation(sums: Sums) -> tuple[float, Array]:
    """How far the regression is from singular, from 0 to 1, and each column's part in that."""
    matrix = sums.products.sum(axis=0)[:, :-1]
    sizes = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    _, strengths, directions = np.linalg.svd(matrix / sizes / sizes[:, None])
    weak = strengths <= max(strengths[-1], SINGULAR)
    return float(strengths[-1]), np.square(directions[weak]).sum(axis=0)


def solve(products: Array, columns: list[int]) -> Array:
    """The coefficients, for any batch of sums. A singular one gets the smallest that fit."""
    matrix, right = products[..., columns, :][..., columns], products[..., columns, -1]
    sizes = np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1))) + 1e-150
    scaled = matrix / sizes[..., None] / sizes[..., None, :]
    return (np.linalg.pinv(scaled, 1e-15) @ (right / sizes)[..., None])[..., 0] / sizes


def physical(theta: Array, centre: float) -> Array:
    """C, then every g, then every E."""
    offsets, slopes = np.split(theta[..., 1:], 2, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = [1 / theta[..., :1], -slopes / theta[..., :1], centre - offsets / slopes]
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class Estimate:
    """For some of the library's channels. `without` has the coefficients with each block left out
    in turn. That jackknife gives standard errors that hold for correlated residuals too."""

    channels: tuple[int, ...]
    columns: list[int]
    theta: Array
    without: Array

    @classmethod
    def of(cls, sums: Sums, channels: Sequence[int]) -> "Estimate":
        columns = columns_of(channels, sums.products.shape[1] // 2)
        total = sums.products.sum(axis=0)
        without = solve(total - sums.products, columns)
        return cls(tuple(channels), columns, solve(total, columns), without)

    def standard_errors(self, centre: float) -> Array:
        return physical(self.without, centre).std(axis=0) * np.sqrt(len(self.without) - 1)

    def chances(self) -> Array:
        """For each channel, the probability of such coefficients if it were absent."""
        blocks, chances = len(self.without), []
        for i in range(len(self.channels)):
            pair = [1 + i, 1 + len(self.channels) + i]
            covariance = np.cov(self.without[:, pair].T, bias=True) * (blocks - 1)
            covariance += np.diag(np.square(1e-12 * self.theta[pair]) + 1e-200)
            wald = self.theta[pair] @ np.linalg.solve(covariance, self.theta[pair])
            # A jackknife over few, uneven blocks knows its own spread only roughly.
            chances.append(fdtrc(2, blocks / 3, max(float(wald), 0.0) / 2))
        return np.array(chances)

    def shares(self, gram: Array) -> Array:
        """Each channel's root-mean-square current, as a share of their sum."""
        gram, count = gram[np.ix_(self.columns, self.columns)], len(self.channels)
        pairs = [[1 + i, 1 + count + i] for i in range(count)]
        sizes = np.sqrt([abs(self.theta[p] @ gram[np.ix_(p, p)] @ self.theta[p]) for p in pairs])
        return sizes / (sizes.sum() or 1.0)


def select(sums: Sums, whole: Estimate) -> Estimate:
    """Drop the least needed channel and estimate again, until all that are left are needed."""
    estimate, gram = whole, sums.products.sum(axis=0)
    while estimate.channels:
        doubts = np.where(estimate.shares(gram) < NEGLIGIBLE, 2.0, estimate.chances())
        if doubts.max() < SIGNIFICANCE:
            break
        estimate = Estimate.of(sums, np.delete(estimate.channels, doubts.argmax()).tolist())
    return estimate
