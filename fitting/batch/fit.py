"""The fits of `odesim.fitting`, with a leading axis of cells.

`MultiStart` drops starts as they converge, which needs their values on the host. Here the same
steps follow a fixed schedule, so a whole fit is queued on the device without one value being read.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.batch.engine import Engine, linear_system
from odesim.fitting.batch.levenberg import BatchStep
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.search.levenberg import Descent
from odesim.fitting.search.levenberg_kernel import PATIENCE
from odesim.fitting.search.multistart import FINAL_TOLERANCE, HALVING, ROUGH_TOLERANCE
from odesim.fitting.search.problem import FINALISTS
from odesim.fitting.search.starts import Starts
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.solvers import scan

_FINAL_STEPS = 60


@dataclass(frozen=True)
class Cells:
    """Each cell's recordings: levels (cells, sweeps, levels), output (cells, sweeps, samples,
    outputs), and the seed of its random starts."""

    levels: Tensor
    output: Tensor
    seeds: Sequence[int]

    @property
    def sizes(self) -> Tensor:
        return self.output.abs().flatten(1).amax(1).double().clamp(min=1e-100)


class BatchFit:
    """Blind fits of one model: they start from random values, and from the round before."""

    def __init__(
        self, model: Model, settings: FitSettings, engine: Engine, input_size: float
    ) -> None:
        if settings.delay or settings.offset or settings.gain:
            raise InputError("A batch fits no delay, offset or gain. Leave those keys false.")
        self.model, self.settings, self.engine = model, settings, engine
        coordinates = Coordinates(model)
        self.starts = engine.adopt(Starts(model, coordinates, (input_size, 1.0), [0]))
        self.coordinates = self.starts.coordinates = engine.adopt(coordinates)
        # As a list, the index would be copied to the device at each use.
        self._free = torch.tensor(coordinates.free).to(engine.device)

    def draw(self, cells: Cells) -> Tensor:
        """The random numbers of one fit. Each cell's depend on its own seed alone."""
        shape = (3 * max(self.settings.starts, FINALISTS), len(self._free))
        streams = (np.random.default_rng([seed, cells.levels.shape[1]]) for seed in cells.seeds)
        return self.engine.tensor(np.stack([random.standard_normal(shape) for random in streams]))

    def __call__(self, cells: Cells, warm: Tensor | None, draws: Tensor) -> Tensor:
        """The best points z (cells, points, coordinates), best first. So is `warm`."""
        centre = self.starts.generic + self.starts.per_output * cells.sizes.log()[:, None]
        box = self.coordinates.box(centre[:, None])
        drawn = centre[:, None] + self.starts.spread * draws
        if self.settings.optimizer == "adam":
            return self._adam(cells, drawn[:, :FINALISTS] if warm is None else warm, box)
        count, half = self.settings.starts, self.settings.starts // 2
        fresh = self.starts.with_best_gain(
            drawn[:, :count].flatten(0, 1), partial(self._gram, cells)
        ).unflatten(0, (-1, count))
        state = self._halving(cells, fresh if warm is None else torch.cat([warm, fresh], 1), box)
        for first in (count, 2 * count) if count >= FINALISTS else ():
            # As `Starts.recombined`: a third of a leader's coordinates are drawn anew.
            leaders = state.z[:, :4].repeat(1, half, 1)[:, :half]
            swap = draws[:, first + half : first + 2 * half] > 0.43
            mixed = torch.where(swap, drawn[:, first : first + half], leaders)
            others = self._halving(cells, mixed, box)
            state = Descent(*(torch.cat(pair, 1) for pair in zip(state, others, strict=True)))
            state = _best(state, count)
        state = _best(state, FINALISTS)
        state = state._replace(stalls=torch.zeros_like(state.stalls))
        return _best(self._descend(cells, state, box, _FINAL_STEPS, FINAL_TOLERANCE), count).z

    def respond(self, z: Tensor, levels: Tensor) -> Tensor:
        """(cells, sweeps, samples, outputs), for z (cells, coordinates)."""
        theta = self.coordinates.vector(z)[:, None].expand(-1, levels.shape[1], -1).flatten(0, 1)
        y = self.engine.respond(self.model, theta, levels.flatten(0, 1), self.settings.method)
        return y.unflatten(0, levels.shape[:2])

    def _adam(self, cells: Cells, tries: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
        levels, output, sizes = cells.levels[:, -1:], cells.output[:, -1:], cells.sizes

        def loss(z: Tensor) -> Tensor:
            return (self.respond(z, levels) - output).square().flatten(1).mean(1) / sizes**2

        # The first start at which forward Euler is stable.
        first = torch.stack([loss(z).isfinite() for z in tries.unbind(1)], 1).byte().argmax(1)
        z = tries.take_along_dim(first[:, None, None], 1)[:, 0].requires_grad_()
        optimizer = torch.optim.Adam([z], lr=self.settings.learning_rate)
        sound, stable = z.detach().clone(), torch.ones_like(first, dtype=torch.bool)[:, None]
        for _ in range(self.settings.adam_steps):
            with torch.enable_grad():
                losses = loss(z)
                (z.grad,) = torch.autograd.grad(losses.sum(), z)
            with torch.no_grad():
                stable = stable & (losses + z.grad.sum(1)).isfinite()[:, None]
                sound = z.where(stable, sound)
                optimizer.step()
                z.copy_(z.clamp(box[0][:, 0], box[1][:, 0]).where(stable, sound))
        return z.detach()[:, None]

    def _gram(self, cells: Cells, z: Tensor) -> Tensor:
        """As an `Objective`, in units of each cell's signal. Rows of z are cell by cell."""
        theta, slopes = self.coordinates.linearised(z)
        theta = theta.unflatten(0, (len(cells.seeds), -1))
        system, levels = linear_system(self.model), cells.levels[..., None]
        how = (self.engine.hold, self.engine.dt, self.settings.method)
        gram = scan.gram(system, theta, self._free, levels, cells.output, *how)
        gram = (gram / cells.sizes[:, None, None, None] ** 2).flatten(0, 1)
        scale = torch.nn.functional.pad(slopes, (0, 1), value=1.0)
        return gram * scale[:, :, None] * scale[:, None, :]

    def _halving(self, cells: Cells, z: Tensor, box: tuple[Tensor, Tensor]) -> Descent:
        begun = Descent.at(partial(self._gram, cells), z.clamp(*box).flatten(0, 1))
        state = Descent(*(field.unflatten(0, z.shape[:2]) for field in begun))
        for share, steps in HALVING:
            state = _best(state, max(round(share * z.shape[1]), FINALISTS))
            state = self._descend(cells, state, box, steps, ROUGH_TOLERANCE)
        return _best(state, z.shape[1])

    def _descend(
        self, cells: Cells, state: Descent, box: tuple[Tensor, Tensor], steps: int, tolerance: float
    ) -> Descent:
        shape = state.stalls.shape
        low, high = (end.expand(-1, shape[1], -1).flatten(0, 1) for end in box)
        floor = math.prod(cells.output.shape[1:]) * (8 * torch.finfo(self.engine.dtype).eps) ** 2
        step = BatchStep(partial(self._gram, cells), low, high, tolerance, floor)
        state = Descent(*(field.flatten(0, 1) for field in state))
        for _ in range(steps):
            settled = state.stalls >= PATIENCE
            if settled.is_cpu and settled.all():  # only there is a look free
                break
            pairs = zip(state, step(state), strict=True)
            state = Descent(*(old.where(_like(settled, old), new) for old, new in pairs))
        return Descent(*(field.unflatten(0, shape) for field in state))


def _like(leading: Tensor, field: Tensor) -> Tensor:
    return leading.reshape(*leading.shape, *[1] * (field.ndim - leading.ndim))


def _best(state: Descent, count: int) -> Descent:
    """Each cell's best starts, of fields (cells, starts, ...)."""
    order = state.gram[..., -1, -1].argsort(dim=1, stable=True)[:, :count]
    return Descent(*(field.take_along_dim(_like(order, field), 1) for field in state))
