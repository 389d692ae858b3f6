"""What is added to each sweep whatever the cell does: a holding current, drift and mains hum.

These differ from sweep to sweep, and enter linearly. So they are not searched for: each sweep's
are solved for by projection, inside every step of a fit.
"""

from dataclasses import dataclass
from functools import cached_property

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
        time, first = sweep.time, self.holding + self.drift
        rows = np.ones((self.terms, len(time)))
        if self.drift:
            rows[first - 1] = time / sweep.step.sum() - 0.5
        for hz, sine, cosine in zip(self.hum_hz, rows[first::2], rows[first + 1 :: 2], strict=True):
            phase = 2e-3 * np.pi * hz * time
            np.sin(phase, out=sine)
            np.cos(phase, out=cosine)
        return rows.T

    def projection(self, sweep: Sweep) -> "Projection":
        shapes, root = self.shapes(sweep), np.sqrt(sweep.weight)[:, None]
        # Term by term, since a long sweep has no room for a weighted copy of them all.
        gram = np.reshape([(one * sweep.weight) @ shapes for one in shapes.T], (self.terms,) * 2)
        strengths, axes = np.linalg.eigh(gram)
        # A mask can leave too little of a sweep to tell two terms apart.
        seen = strengths > 1e-6 * strengths.max(initial=0)
        to_sizes = axes * (seen / np.sqrt(np.where(seen, strengths, 1)))
        return Projection(shapes, root, to_sizes)


@dataclass(frozen=True, eq=False)
class Projection:
    """Weighted least squares on the terms of one sweep, given their `shapes` and the `root` of
    the weights."""

    shapes: Array
    root: Array
    to_sizes: Array

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the shapes times the root."""
        return (self.shapes * self.root) @ self.to_sizes

    def sizes(self, values: Array) -> Array:
        """The best size of each term, (terms, columns), for values (samples, columns)."""
        return self.to_sizes @ (self.to_sizes.T @ (self.shapes.T @ (self.root**2 * values)))

    def __call__(self, values: Array) -> Array:
        """The baseline that lies nearest to values (samples, ...)."""
        return (self.shapes @ self.sizes(values.reshape(len(values), -1))).reshape(values.shape)
