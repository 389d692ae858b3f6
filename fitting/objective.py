"""The sum of squared residuals and its Gauss-Newton derivatives, for a batch of points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from odesim.fitting.artefacts.limits import RigCoordinates
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.search.rates import RateBounds
from odesim.prediction.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Objective:
    """Call it with z (..., coordinates) for the Gram matrix of (dr/dz, r) at each point: its
    blocks are the Gauss-Newton Hessian, the gradient and the sum of squares.

    A point holds the model's coordinates, and then the rig's.
    """

    predictor: Predictor
    coordinates: Coordinates
    rig: RigCoordinates
    rate_bounds: RateBounds | None = None

    def __call__(self, z: Tensor) -> Tensor:
        theta, slopes = self.linearised(z.flatten(0, -2))
        gram = self.predictor.gram(theta, slopes)
        if self.rate_bounds:
            gram = gram + self.rate_bounds.gram(self._cell(theta), slopes)
        return gram if z.ndim == 2 else gram.unflatten(0, z.shape[:-1])

    def squares(self, z: Tensor) -> Tensor:
        """The sum of squares alone, through `simulate`, so that gradients reach z by autograd."""
        theta = self.linearised(z.flatten(0, -2))[0]
        squares = self.predictor.squares(theta)
        if self.rate_bounds:
            squares = squares + self.rate_bounds.squares(self._cell(theta))
        return squares.reshape(z.shape[:-1])

    def linearised(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """For z (rows, coordinates): the predictor's theta, and the slope of each free parameter
        in its coordinate."""
        free = len(self.coordinates.free)
        if z.shape[1] == free:
            theta, slopes = self.coordinates.linearised(z)
            return torch.cat([theta, self.rig.vector.expand(len(z), -1)], 1), slopes
        theta, slopes = self.coordinates.linearised(z[:, :free])
        rig, rig_slopes = self.rig.linearised(z[:, free:])
        return torch.cat([theta, rig], 1), torch.cat([slopes, rig_slopes], 1)

    def _cell(self, theta: Tensor) -> Tensor:
        return theta[:, : len(self.coordinates.own)]
