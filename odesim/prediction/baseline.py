"""What is added to each sweep whatever the cell does: a holding current, drift and mains hum.

These differ from sweep to sweep, and enter linearly. So they are not searched for: each sweep's
are solved for by projection, inside every step of a fit.
"""

from dataclasses import dataclass

import numpy as np

from odesim.prediction.experiment import Sweep
from odesim.recording import Array


@dataclass(frozen=True)
class Baseline:
    """Which terms each sweep has.

    Attributes:
        holding: A constant.
        drift: A slope.
        hum_hz: A sine wave of any phase at each of these frequencies, at most three.
    """

    holding: bool = False
    drift: bool = False
    hum_hz: tuple[float, ...] = ()

    @property
    def terms(self) -> int:
        return self.holding + self.drift + 2 * len(self.hum_hz)

    def shapes(self, sweep: Sweep) -> Array:
        """(samples, terms). The slope rises by 1 over the sweep, and the waves have amplitude 1."""
        time, columns = sweep.time, []
        if self.holding:
            columns.append(np.ones(len(time)))
        if self.drift:
            columns.append(time / sweep.step.sum() - 0.5)
        for hz in self.hum_hz:
            columns += [wave(2e-3 * np.pi * hz * time) for wave in (np.sin, np.cos)]
        return np.reshape(columns, (-1, len(time))).T

    def projection(self, sweep: Sweep) -> "Projection":
        shapes, root = self.shapes(sweep), np.sqrt(sweep.weight)[:, None]
        weighted = shapes * root
        strengths, axes = np.linalg.eigh(weighted.T @ weighted)
        # A mask can leave too little of a sweep to tell two terms apart.
        seen = strengths > 1e-6 * strengths.max(initial=0)
        to_sizes = axes * (seen / np.sqrt(np.where(seen, strengths, 1)))
        return Projection(shapes, root, weighted @ to_sizes, to_sizes)


@dataclass(frozen=True, eq=False)
class Projection:
    """Weighted least squares on the terms of one sweep. `basis` is orthonormal, and spans their
    `shapes` times the `root` of the weights."""

    shapes: Array
    root: Array
    basis: Array
    to_sizes: Array

    def sizes(self, values: Array) -> Array:
        """The best size of each term, (terms, columns), for values (samples, columns)."""
        return self.to_sizes @ ((self.basis * self.root).T @ values)

    def __call__(self, values: Array) -> Array:
        """The baseline that lies nearest to values (samples, ...)."""
        return (self.shapes @ self.sizes(values.reshape(len(values), -1))).reshape(values.shape)
