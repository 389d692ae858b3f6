"""The paper's Eq. 7: what makes one stimulus more telling than another."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from odesim.control.design.rival import Response, Rival
from odesim.control.design.space import DesignSettings, StimulusSpace
from odesim.models.base import Model
from odesim.recording import Array, Stimulus

if TYPE_CHECKING:
    from odesim.fitting.result import Fit


def disagreement(outputs: Sequence[Tensor]) -> Tensor:
    """The mean squared difference of two outputs (rows, ...), or of more, `jointly`."""
    return jointly([(a - b).flatten(1).square().mean(1) for a, b in combinations(outputs, 2)])


def jointly(pairs: Sequence[Tensor]) -> Tensor:
    """The geometric mean, so that one pair that is easy to tell apart cannot take the whole
    stimulus."""
    if len(pairs) == 1:
        return pairs[0]
    stacked = torch.stack(list(pairs))
    return (stacked + 1e-12 * stacked.amax(0).detach() + 1e-300).log().mean(0).exp()


class Criterion:
    """A function of w (rows, steps): the levels, with rest at 0 and the strongest input at ±1.

    The two costs are shares of `scale`, a typical gain, which frees them of the data's units.
    """

    def __init__(
        self,
        models: "Sequence[Model | Fit]",
        space: StimulusSpace,
        settings: DesignSettings,
        previous: Sequence[Stimulus],
        solver: str,
        method: str,
    ) -> None:
        self.rivals = [Rival(model, previous, solver, method) for model in models]
        self.space, self.settings, self.solver, self.method = space, settings, solver, method
        self.span = abs(space.strongest - space.rest)
        self.low, self.high = ((end - space.rest) / self.span for end in (space.low, space.high))
        self.scale = 1.0
        self._step_of = torch.arange(space.samples - space.lead) // space.hold
        #: The share of the whole duration that each step lasts.
        self.shares = self._step_of.bincount().double() / space.samples
        self._overlap = torch.zeros_like(self.shares)
        for stimulus in list(previous)[::-1][: settings.memory]:
            at = (np.arange(space.lead, space.samples) + 0.5) * space.dt_ms // stimulus.dt
            held = np.append(stimulus.input, space.rest)[np.minimum(at.astype(int), len(stimulus))]
            self._overlap.index_add_(0, self._step_of, self.of_levels(held) / space.samples)

    @property
    def costs(self) -> Array:
        """(steps, 2): the factors of w and of w² in the two costs."""
        memory = self.settings.memory_cost * self._overlap.numpy()
        return np.stack([memory, self.settings.amplitude_cost * self.shares.numpy()], axis=1)

    def of_levels(self, levels: np.ndarray) -> Tensor:
        return torch.from_numpy((levels - self.space.rest) / self.span)

    def levels(self, w: Tensor) -> Tensor:
        return self.space.rest + self.span * w

    def energy(self, w: Tensor) -> Tensor:
        return w.square() @ self.shares

    def inputs(self, w: Tensor) -> Tensor:
        """At every sample, in the input's unit."""
        return self.levels(torch.nn.functional.pad(w[:, self._step_of], (self.space.lead, 0)))

    def separation(self, w: Tensor) -> Tensor:
        """In the output's unit, squared."""
        return self.separation_under(self.inputs(w))

    def separation_under(self, u: Tensor) -> Tensor:
        return disagreement([response(u) for response in self._responses])

    @cached_property
    def at_rest(self) -> Stimulus:
        """The stimulus that never leaves rest."""
        return self.space.stimulus(np.full(self.space.steps, self.space.rest))

    @cached_property
    def _responses(self) -> list[Response]:
        return [rival.response(rival.theta, self.at_rest) for rival in self.rivals]

    def gain(self, w: Tensor) -> Tensor:
        """What the stimulus is for, before its costs."""
        return self.separation(w)

    def __call__(self, w: Tensor) -> Tensor:
        return (
            self.gain(w) / self.scale
            - self.settings.amplitude_cost * self.energy(w)
            - self.settings.memory_cost * (w * self._overlap).sum(-1)
        )

    def project(self, w: Tensor) -> Tensor:
        """Into the box, and then outward from rest until the energy floor is met."""
        w = w.clamp(self.low, self.high)
        weak = self.energy(w) < self.space.energy_floor
        if w.is_cpu and not weak.any():
            return w
        # The nudge gives levels at rest a direction to grow in.
        ray = w + (1e-6 if self.high == 1 else -1e-6)
        too_small, enough = ray.new_zeros(len(ray), 1), ray.new_full((len(ray), 1), 15.0)
        for _ in range(20):
            middle = (too_small + enough) / 2
            grown = (ray * middle.exp()).clamp(self.low, self.high)
            met = self.energy(grown)[:, None] >= self.space.energy_floor
            too_small, enough = too_small.where(met, middle), middle.where(met, enough)
        grown = (ray * enough.exp()).clamp(self.low, self.high)
        # With rest inside the range, a ray may end on the nearer side, short of the floor.
        short = self.energy(grown)[:, None] < self.space.energy_floor
        return grown.masked_fill(short, 1.0 if self.high == 1 else -1.0).where(weak[:, None], w)
