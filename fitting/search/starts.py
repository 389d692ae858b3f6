"""Where fits start, in whatever units the data have."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.coordinates import Coordinates
from odesim.fitting.search.dimensions import dimensions_of
from odesim.models.base import Model

_TYPICAL_RATE = 0.1  # per ms
# Deviations of the logarithm: of a rate or a level of input, and of a pure number.
_WIDE, _NARROW = 1.5, 0.5
# The largest input that a model file may have been written for, from 1e-6 to 3e21.
_INPUT_DECADES = torch.arange(-6, 22, 0.5, dtype=torch.float64)


class Starts:
    """Draws points z (rows, coordinates), for data whose signals have the given sizes.

    `generic` gives each parameter the size that its unit suggests. It knows nothing of the
    model's values but their signs.
    """

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        sizes: tuple[float, float],
        seed: Sequence[int],
    ) -> None:
        self.coordinates, self.random = coordinates, np.random.default_rng(seed)
        self.log_input, log_output = map(math.log, sizes)
        logarithmic = coordinates.logarithmic
        found = dimensions_of(model, np.array(coordinates.free, dtype=int)[logarithmic.numpy()])
        exponents = torch.zeros(3, len(logarithmic), dtype=torch.float64)
        exponents[:, logarithmic] = torch.from_numpy(
            np.stack([found.input, found.output, found.rate])
        )
        self.per_input, self.per_output, self.per_rate = exponents
        typical = (
            self.per_input * (self.log_input - math.log(3))
            + self.per_output * log_output
            + self.per_rate * math.log(_TYPICAL_RATE)
        )
        low, high = coordinates.low, coordinates.high
        outside = ((typical < low) | (typical > high)) & (high - low).isfinite()
        self.generic = torch.where(outside, (low + high) / 2, typical).clamp(low, high)
        wide = (self.per_rate != 0) | (self.per_input != 0) | (self.per_output != 0)
        # Equations with units of their own, such as a neuron's, give no hint of any size.
        self.spread = torch.where(wide | (logarithmic & ~wide.any()), _WIDE, _NARROW).double()

    @property
    def own(self) -> Tensor:
        return self.coordinates.of_values(self.coordinates.own[self.coordinates.free])

    def around(self, centres: Tensor, count: int, width: float = 1.0) -> Tensor:
        """That many points, around each of the centres (rows, coordinates) in turn."""
        noise = torch.from_numpy(self.random.standard_normal((count, centres.shape[1])))
        return centres[torch.arange(count) % len(centres)] + width * self.spread * noise

    def recombined(self, leaders: Tensor, donors: Tensor) -> Tensor:
        """The leaders in turn, each with a third of its coordinates taken from a donor. A local
        minimum has usually switched some pathway off, and this switches it on again."""
        swap = torch.from_numpy(self.random.random(donors.shape) < 1 / 3)
        return torch.where(swap, donors, self.around(leaders, len(donors), 0.1))

    def own_in_data_units(self, gram_at: Callable[[Tensor], Tensor]) -> Tensor:
        """The model's values, converted by the factors for input and output that fit best."""
        shifts = self.log_input - _INPUT_DECADES * math.log(10)
        points = self.own + self.per_input * (shifts[:, None] if self.per_input.any() else 0)
        points = points.reshape(-1, len(self.own))
        # The output's unit may be far off too, so first bring it to the size of the data.
        for _ in range(2):
            points = self.with_best_gain(points, gram_at)
        points = points.clamp(self.coordinates.low, self.coordinates.high)
        return points[gram_at(points)[:, -1, -1].nan_to_num(math.inf, math.inf).argmin()]

    def with_best_gain(self, z: Tensor, gram_at: Callable[[Tensor], Tensor]) -> Tensor:
        """The points with their outputs scaled to fit best."""
        z = z.clamp(self.coordinates.low, self.coordinates.high)
        gram, free = gram_at(z), z.shape[1]
        # Moving along `per_output` scales y, so that direction's sensitivity is y itself.
        y_y = (gram[:, :free, :free] @ self.per_output) @ self.per_output
        y_r = gram[:, :free, -1] @ self.per_output
        gain = 1 - y_r / y_y
        usable = (gain > 0) & gain.isfinite()
        shift = torch.where(usable, gain.log(), 0)[:, None] * self.per_output
        return z + shift


def blinded(model: Model, input_size: float, seed: Sequence[int]) -> Model:
    """A copy with random values in place of all that a fit may change."""
    coordinates = Coordinates(model)
    starts = Starts(model, coordinates, (input_size, 1.0), seed)
    z = starts.around(starts.generic[None], 1, 0.5)[0]
    # A zero stays, because it says that the parameter may take either sign.
    values = coordinates.values(z) * (coordinates.own[coordinates.free] != 0)
    return model.with_values(dict(zip(coordinates.names, values.tolist(), strict=True)))
