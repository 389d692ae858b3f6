"""The design of Eq. 7 for many cells at once, each with its own parameters and earlier stimuli."""

from collections.abc import Sequence

import torch
from torch import Tensor

from odesim.control.design.ascent import ascend
from odesim.control.design.criterion import Criterion, disagreement
from odesim.control.design.space import DesignSettings, StimulusSpace
from odesim.prediction.batch import BatchPredictor

_SCALE_ITERATIONS = 8


class BatchCriterion(Criterion):
    """A function of w (cells·starts, steps), cell by cell. It is made on the host, and then holds
    all that it needs on the device."""

    def __init__(
        self, rivals: Sequence[BatchPredictor], space: StimulusSpace, settings: DesignSettings
    ) -> None:
        engine, models = rivals[0].engine, [rival.model for rival in rivals]
        super().__init__(models, space, settings, [], engine.solver, rivals[0].method)
        self.engine, self.shares = engine, self.shares.to(engine.device)
        self._rivals, self._thetas = rivals, list[Tensor]()
        self._dark = space.lead // engine.hold
        self._step_of = self._step_of[:: engine.hold].to(engine.device)

    def held(self, w: Tensor) -> Tensor:
        """The stimuli, as the engine's levels."""
        levels = self.levels(torch.nn.functional.pad(w[:, self._step_of], (self._dark, 0)))
        return levels.clamp(self.space.low, self.space.high)

    def separation(self, w: Tensor) -> Tensor:
        levels, rivals = self.held(w), zip(self._rivals, self._thetas, strict=True)
        outputs = [rival.respond(levels, self.engine.dt, theta) for rival, theta in rivals]
        return disagreement(outputs).double()

    def best(self, thetas: Sequence[Tensor], previous: Tensor, starts: Tensor) -> Tensor:
        """Each cell's next stimulus, as levels (cells, levels). No value is read by the host.

        Args:
            thetas: For each rival, its predictor's (cells, parameters).
            previous: The levels (cells, sweeps, levels) of earlier stimuli, oldest first.
            starts: (cells, starts, steps), as w.
        """
        cells, count, _ = starts.shape

        def each(values: Tensor) -> Tensor:
            return values[:, None].expand(-1, count, *values.shape[1:]).flatten(0, 1)

        self._thetas = [each(theta) for theta in thetas]
        recent = previous[:, max(0, previous.shape[1] - self.settings.memory) :, self._dark :]
        at = self._dark + torch.arange(recent.shape[2], device=recent.device)
        lasts = (self.space.samples - at * self.engine.hold).clamp(max=self.engine.hold)
        overlap = ((recent - self.space.rest) / self.span).sum(1) * lasts / self.space.samples
        self._overlap = each(torch.zeros_like(starts[:, 0]).index_add(1, self._step_of, overlap))

        w = starts.flatten(0, 1)
        typical = ascend(self.separation, self.project, w, _SCALE_ITERATIONS)[1]
        typical = typical.unflatten(0, (cells, count)).amax(1)
        self.scale = each(typical.where(typical > 0, 1.0))  # type: ignore[assignment]
        points, values = ascend(self, self.project, w, self.settings.iterations)
        winner = values.unflatten(0, (cells, count)).argmax(1)[:, None, None]
        return self.held(points.unflatten(0, (cells, count)).take_along_dim(winner, 1)[:, 0])
