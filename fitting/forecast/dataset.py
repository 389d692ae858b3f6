"""What a forecaster trains on: short forecasts with their answers, as a Torch dataset."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from odesim.errors import InputError
from odesim.fitting.forecast.windows import Windows

#: The two arguments of a forecaster, and the recorded voltages that it should return.
Batch = tuple[Tensor, Tensor, Tensor]
Indices = NDArray[np.int64]


class Examples(Dataset[Batch]):
    """One example for each sample that has `steps` more after it in its stretch.

    Attributes:
        starts: The row of `windows` at which each begins.
    """

    def __init__(self, windows: Windows, steps: int) -> None:
        self.windows, self.steps = windows, steps
        self.starts = np.flatnonzero(windows.age >= steps - 1) - (steps - 1)
        if not len(self.starts):
            raise InputError(f"The sweeps are too short for steps={steps}. Set it lower.")

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int | Indices) -> Batch:
        """An array of indices gives a whole batch, far sooner than collating it would."""
        rows, start = self.windows.rows, self.starts[index]
        first, length = rows[start], rows.shape[1] // 2
        ahead = np.add.outer(start, np.arange(self.steps))
        voltage = first[..., length - 1 :: -1].copy()
        current = np.concatenate([first[..., -2:length:-1], rows[ahead, length]], -1)
        later = self.windows.after[ahead]
        return torch.from_numpy(voltage), torch.from_numpy(current), torch.from_numpy(later)

    def loader(self, count: int, indices: Callable[[int], Indices]) -> DataLoader[Batch]:
        """Epochs of `count` batches, where `indices(n)` chooses the examples of the nth."""
        # With a generator of its own, the loader leaves Torch's global one as it was.
        sampler = _Sampler(count, indices)
        return DataLoader(self, batch_size=None, sampler=sampler, generator=torch.Generator())

    def in_order(self, order: Indices, size: int) -> DataLoader[Batch]:
        """Epochs that go once through these examples, in batches of `size`."""
        return self.loader(-(-len(order) // size), lambda n: order[n * size : (n + 1) * size])


@dataclass(frozen=True)
class _Sampler:
    count: int
    indices: Callable[[int], Indices]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Indices]:
        return map(self.indices, range(self.count))
