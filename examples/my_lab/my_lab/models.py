"""The lab's models."""

import torch
from torch import Tensor, nn

import odesim


class TwoState(odesim.Model):
    """A channel that light opens, and that closes at a fixed rate. Rates are per ms."""

    states = ("open",)

    def __init__(self) -> None:
        super().__init__()
        self.k_open = nn.Parameter(torch.tensor(0.1))
        self.k_close = nn.Parameter(torch.tensor(0.5))
        self.g = nn.Parameter(torch.tensor(-1.0))

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        return self.k_open * u * (1 - x) - self.k_close * x

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return self.g * x[0]
