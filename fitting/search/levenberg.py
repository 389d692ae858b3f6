"""Levenberg-Marquardt within a box, for a batch of independent starts."""

import math
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.search.levenberg_kernel import PATIENCE, turn

_FIRST_DAMPING, SLIGHT_DAMPING = 1e-2, 1e-5


class Descent(NamedTuple):
    """One row for each start. `gram` is what an `Objective` gives at `z`."""

    z: Tensor
    gram: Tensor
    damping: Tensor
    stalls: Tensor

    @classmethod
    def at(
        cls, objective: Callable[[Tensor], Tensor], z: Tensor, damping: float = _FIRST_DAMPING
    ) -> "Descent":
        """A row that diverges costs infinity, and takes no step."""
        gram = objective(z)
        sound = gram.sum((1, 2)).abs() < math.inf
        gram = gram.where(sound[:, None, None], math.inf)
        return cls(z, gram, z.new_full((len(z),), damping), ~sound * PATIENCE)

    @property
    def cost(self) -> Tensor:
        return self.gram[:, -1, -1]

    def rows(self, which: Tensor | slice) -> "Descent":
        return Descent(*(field[which] for field in self))

    def best(self, count: int) -> "Descent":
        return self.rows(self.cost.argsort(stable=True)[:count])

    def joined(self, other: "Descent") -> "Descent":
        return Descent(*map(torch.cat, zip(self, other, strict=True)))


class LevenbergMarquardt:
    """A start has converged when steps gain less than `tolerance`·cost + `floor`."""

    def __init__(
        self,
        objective: Callable[[Tensor], Tensor],
        box: tuple[Tensor, Tensor],
        tolerance: float,
        floor: float,
    ) -> None:
        self.objective, (self.low, self.high) = objective, box
        self.tolerance, self.floor = tolerance, floor

    def begin(self, z: Tensor, damping: float = _FIRST_DAMPING) -> Descent:
        return Descent.at(self.objective, z.clamp(self.low, self.high), damping)

    def run(self, state: Descent, steps: int, deadline: float = math.inf) -> Descent:
        """Starts that have converged leave the batch. No step begins after the deadline."""
        state = Descent(*(field.clone(memory_format=torch.contiguous_format) for field in state))
        for _ in islice(self._turns(state), steps + 1 if state.z.shape[1] else 0):
            if time.monotonic() > deadline:
                break
        return state

    def predicted_reduction(self, state: Descent) -> float:
        """What the first row may still gain, by its quadratic model with slight damping."""
        z, gram = state.z[:1].contiguous(), state.gram[:1].contiguous()
        alone = Descent(z, gram, z.new_full((1,), SLIGHT_DAMPING), torch.zeros(1, dtype=torch.long))
        return abs(next(self._turns(alone))[0].item())

    def _turns(self, state: Descent) -> Iterator[Tensor]:
        """Steps the state in place. It gives the predicted reductions, before they are tried."""
        trial, predicted = torch.empty_like(state.z), torch.empty_like(state.damping)
        own = {"low": self.low, "high": self.high, "trial": trial, "predicted": predicted}
        arrays = {name: tensor.numpy() for name, tensor in (state._asdict() | own).items()}
        size, count, there = trial.shape[1], np.zeros(1, np.int64), np.empty_like(arrays["gram"])
        arrays |= {"owner": np.empty_like(arrays["stalls"]), "work": np.empty((size + 2, size))}
        limits = {"tolerance": self.tolerance, "floor": self.floor}
        step = turn(None, lanes=1).bind(**arrays, there=there, count=count, **limits)
        step()
        while trials := int(count[0]):
            yield predicted
            there[:trials] = self.objective(trial[:trials]).numpy()
            step()
