"""The sum of squared residuals and its Gauss-Newton derivatives, for a batch of points."""

import torch
from torch import Tensor

from odesim.fitting.artefacts.limits import RigCoordinates
from odesim.fitting.coordinates import Coordinates
from odesim.prediction.predictor import Predictor


class Objective:
    """Call it with z (rows, coordinates) for the Gram matrix of (dr/dz, r) of each row: its
    blocks are the Gauss-Newton Hessian, the gradient and the sum of squares.

    A point holds the model's coordinates, and then the rig's.
    """

    def __init__(self, predictor: Predictor, coordinates: Coordinates, rig: RigCoordinates) -> None:
        self.predictor, self.coordinates, self.rig = predictor, coordinates, rig

    def __call__(self, z: Tensor) -> Tensor:
        return self.predictor.gram(*self.linearised(z))

    def linearised(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The predictor's theta, and the slope of each free parameter in its coordinate."""
        free = len(self.coordinates.free)
        theta, slopes = self.coordinates.linearised(z[:, :free])
        if z.shape[1] == free:
            fixed = self.predictor.theta[:, theta.shape[1] :].expand(len(z), -1)
            return torch.cat([theta, fixed], 1), slopes
        rig, rig_slopes = self.rig.linearised(z[:, free:])
        return torch.cat([theta, rig], 1), torch.cat([slopes, rig_slopes], 1)
