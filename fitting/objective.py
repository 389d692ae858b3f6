"""The sum of squared residuals and its Gauss-Newton derivatives, for a batch of points."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from odesim.fitting.coordinates import Coordinates
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.solvers import TOLERANCE
from odesim.solvers.sensitivity import Sensitivities, Sweep

MAX_DELAY_MS = 50.0
_MAX_LOG_GAIN = 5.0
_JACOBIAN_NUMBERS = 1 << 22  # held at once, when there are artefacts


@dataclass(frozen=True)
class Artefacts:
    """What the rig adds: the data are gain·y(t − delay) + offset.

    Those that are fitted follow the model's coordinates: the delay in ms, the offset in units of
    `output_size`, and the log of the gain of each recording but the first.
    """

    settings: FitSettings
    recordings: int
    output_size: float

    @property
    def names(self) -> list[str]:
        gains = [f"gain of recording {n + 1}" for n in range(1, self.recordings)]
        settings = self.settings
        return ["delay"] * settings.delay + ["offset"] * settings.offset + gains * settings.gain

    @property
    def reach(self) -> Tensor:
        limits = {"delay": MAX_DELAY_MS, "offset": torch.inf}
        return torch.tensor([limits.get(n, _MAX_LOG_GAIN) for n in self.names], dtype=torch.float64)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From their coordinates (rows, names): delays, offsets, and gains (rows, recordings)."""
        fitted, zero = list(z.unbind(-1)), z.new_zeros(len(z))
        delay = fitted.pop(0) if self.settings.delay else zero
        offset = fitted.pop(0) * self.output_size if self.settings.offset else zero
        return delay, offset, torch.stack([zero, *fitted], -1).exp().expand(-1, self.recordings)


def delayed(values: Tensor, time: Tensor, delay: Tensor) -> tuple[Tensor, Tensor]:
    """values (rows, samples, ...) at time − delay (rows), by linear interpolation, and their
    slope there. Past either end they hold still."""
    if len(time) < 2:
        return values, torch.zeros_like(values)
    wanted = time - delay[:, None]
    right = torch.searchsorted(time, wanted).clamp(1, len(time) - 1)
    rows, fill = torch.arange(len(values))[:, None], (..., *[None] * (values.ndim - 2))
    width = time[right] - time[right - 1]
    share = (wanted - time[right - 1]) / width
    left = values[rows, right - 1]
    rise = values[rows, right] - left
    inside = (share >= 0) & (share <= 1)
    return left + share.clamp(0, 1)[fill] * rise, rise * (inside / width)[fill]


class Objective:
    """Call it with z (rows, coordinates) for the Gram matrix of (dr/dz, r) of each row: its
    blocks are the Gauss-Newton Hessian, the gradient and the sum of squares."""

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        artefacts: Artefacts,
        sweeps: Mapping[int, Sweep],
        tolerance: float = TOLERANCE,
    ) -> None:
        """`sweeps` are by the place of their recording in the list."""
        self.coordinates, self.artefacts = coordinates, artefacts
        how = artefacts.settings.solver, artefacts.settings.method, tolerance
        groups = [[place] for place in sweeps] if artefacts.names else [list(sweeps)]
        self.parts = {
            group[0]: Sensitivities(model, coordinates.free, [sweeps[i] for i in group], *how)
            for group in groups
        }

    def __call__(self, z: Tensor) -> Tensor:
        free = len(self.coordinates.free)
        if z.shape[1] == free:
            (part,) = self.parts.values()
            return part.gram(*self.coordinates.linearised(z))
        (theta, slopes), extra = self.coordinates.linearised(z[:, :free]), z[:, free:]
        gram = z.new_zeros(len(z), z.shape[1] + 1, z.shape[1] + 1)
        for place, part in self.parts.items():
            rows = max(1, _JACOBIAN_NUMBERS // (part.table.size * (free + 1)))
            for chunk in zip(gram.split(rows), theta.split(rows), extra.split(rows), strict=True):
                self._add_with_artefacts(place, *chunk)
        scale = torch.cat([slopes, z.new_ones(len(z), extra.shape[1] + 1)], 1)
        return gram * scale[:, :, None] * scale[:, None, :]

    def _add_with_artefacts(self, place: int, gram: Tensor, theta: Tensor, extra: Tensor) -> None:
        part, settings = self.parts[place], self.artefacts.settings
        table = torch.from_numpy(part.table)
        target = table[:, 1 + part.inputs : -1, None]
        delay, offset, gains = self.artefacts.split(extra)
        v = part.jacobian(theta)
        v[..., -1:] += target
        v *= gains[:, place, None, None, None]
        columns = []
        if settings.delay:
            v, slope = delayed(v, table[:, 0].cumsum(0) - table[:, 0], delay)
            columns.append(-slope[..., -1:])
        y = v[..., -1:]
        if settings.offset:
            columns.append(torch.full_like(y, self.artefacts.output_size))
        where = list(range(len(part.free) + len(columns)))
        if settings.gain and place > 0:
            columns.append(y)
            where.append(len(where) + place - 1)
        residual = y + offset[:, None, None, None] - target
        v = torch.cat([v[..., :-1], *columns, residual], -1) * table[:, -1, None, None]
        v = v.flatten(1, 2)
        index = torch.tensor([*where, -1])
        gram[:, index[:, None], index] += v.mT @ v
