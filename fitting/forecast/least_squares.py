"""Recursive least squares as a Torch optimiser, for a loss that is quadratic in one vector."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class RecursiveLeastSquares(torch.optim.Optimizer):
    """Each step goes to the exact minimum of the squared errors of all batches so far.

    So one epoch is ridge regression, in any order and with batches of any size, and there is no
    learning rate to choose. The loss must be the batch's weighted mean of squared errors, and
    `observe` must see the batch before the step.

    Args:
        readout: The vector that weighs the features.
        ridge: The penalty on its squared length, for each sample.
        prior: XᵀWX of earlier data, for which `readout` is already the best.
    """

    def __init__(self, readout: Tensor, ridge: float, prior: Tensor | None = None) -> None:
        super().__init__([readout], {"ridge": ridge})
        empty = readout.new_zeros(len(readout), len(readout))
        self.state[readout] = {"gram": empty if prior is None else prior.clone(), "samples": 0}

    def observe(self, features: Tensor, weights: Tensor) -> None:
        """Take in a batch's features (samples, size), and the weight of each sample."""
        (state,) = self.state.values()
        state["gram"] += (features.T * weights) @ features
        state["gram"].diagonal().add_(len(features) * self.param_groups[0]["ridge"])
        state["samples"] = len(features)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Newton's step on the sum over all batches, whose gradient is that of the last alone."""
        loss = closure() if closure else None
        ((readout, state),) = self.state.items()
        assert readout.grad is not None
        with torch.no_grad():
            slope = readout.grad / 2 + self.param_groups[0]["ridge"] * readout
            readout -= torch.linalg.solve(state["gram"], state["samples"] * slope)
        return loss
