"""The coordinates that fits move in: logarithms for parameters that keep their sign."""

import math

import numpy as np
import torch
from torch import Tensor

from odesim.models.base import Model
from odesim.models.layout import Layout

# Without bounds, a parameter may go this many times above or below its typical size.
REACH = 1e5


class Coordinates:
    """Maps z (..., free) to a model's whole vector, and holds the declared bounds on z.

    A parameter is on a linear scale if it starts at zero, if its bounds span zero, or if it
    belongs to a tensor, such as a layer's weights.
    """

    def __init__(self, model: Model) -> None:
        layout = Layout(model)
        self.own = layout.vector().detach().cpu()
        entries = [(i, *entry) for i, entry in enumerate(layout.entries) if entry[2].requires_grad]
        self.free = [i for i, *_ in entries]
        self.names = [name for _, name, _, _ in entries]
        unbounded = (-math.inf, math.inf)
        declared = [model.bounds.get(n, model.bounds.get(label)) for _, n, label, _ in entries]
        low, high = np.reshape([bounds or unbounded for bounds in declared], (-1, 2)).T
        self._places = torch.tensor(self.free, dtype=torch.long)
        values = self.own[self.free].numpy()
        spans_zero = np.array([bool(b and b[0] < 0 < b[1]) for b in declared], dtype=bool)
        single = np.array([tensor.numel() == 1 for *_, tensor in entries], dtype=bool)
        self.logarithmic = torch.from_numpy((values != 0) & single & ~spans_zero)
        # A linear coordinate counts in a tenth of its range, or else in the parameter's own unit.
        unit = np.where(np.isfinite(high - low), (high - low) / 10, 1.0)
        self.unit = torch.where(
            self.logarithmic, self.own[self.free].sign(), torch.from_numpy(unit)
        )
        self._limits = torch.from_numpy(low), torch.from_numpy(high)
        ends = torch.stack([self.of_values(limit) for limit in self._limits])
        self.low, self.high = ends.amin(0), ends.amax(0)

    def of_values(self, values: Tensor) -> Tensor:
        scaled = values / self.unit
        return torch.where(self.logarithmic, scaled.clamp(min=0).log(), scaled)

    def values(self, z: Tensor) -> Tensor:
        # The clamp undoes rounding, which could leave a value just past its bound.
        return (self.unit * torch.where(self.logarithmic, z.exp(), z)).clamp(*self._limits)

    def vector(self, z: Tensor) -> Tensor:
        return self.linearised(z)[0]

    def linearised(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The model's whole vector, and d values / d z."""
        values = self.values(z)
        slopes = values.where(self.logarithmic, self.unit)
        if z.shape[-1] == self.own.shape[0]:
            return values, slopes
        return self.own.expand(*z.shape[:-1], -1).index_copy(-1, self._places, values), slopes

    @property
    def own_slopes(self) -> Tensor:
        """d values / d z at the model's values."""
        return self.own[self._places].where(self.logarithmic, self.unit)

    def box(self, centre: Tensor) -> tuple[Tensor, Tensor]:
        """The declared bounds, with REACH around the centre where a logarithm has none."""
        reach = torch.full_like(self.low, math.log(REACH)).where(self.logarithmic, math.inf)
        centre = centre.clamp(self.low, self.high)
        return (
            torch.where(self.low.isfinite(), self.low, centre - reach),
            torch.where(self.high.isfinite(), self.high, centre + reach),
        )
