"""A module's numbers as one flat vector, which is how solvers and fits see them."""

import numpy as np
import torch
from torch import Tensor, nn


class Layout:
    """The parameters and floating-point buffers of a module, in a fixed order."""

    def __init__(self, module: nn.Module) -> None:
        self.tensors: list[Tensor] = []
        self.labels: list[str] = []
        seen: set[int] = set()  # a tensor that submodules share counts once
        for prefix, part in module.named_modules():
            for holder in (part._parameters, part._buffers):
                for key, tensor in holder.items():
                    if tensor is not None and tensor.is_floating_point() and id(tensor) not in seen:
                        seen.add(id(tensor))
                        self.tensors.append(tensor)
                        self.labels.append(f"{prefix}.{key}" if prefix else key)
        #: How many numbers they hold.
        self.size = sum(tensor.numel() for tensor in self.tensors)

    @property
    def entries(self) -> list[tuple[str, str, Tensor]]:
        """For each number in the vector: its name, its tensor's name, and that tensor."""
        return [
            (f"{label}{list(index)}" if index else label, label, tensor)
            for label, tensor in zip(self.labels, self.tensors, strict=True)
            for index in np.ndindex(tensor.shape)
        ]

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self.entries]

    def vector(self) -> Tensor:
        """All values in float64. Gradients flow back to the module."""
        if not self.tensors:
            return torch.zeros(0, dtype=torch.float64)
        if not any(tensor.ndim for tensor in self.tensors):
            return torch.stack(self.tensors).double()
        return torch.cat([tensor.reshape(-1).double() for tensor in self.tensors])

    def split(self, vector: Tensor) -> list[Tensor]:
        """The inverse of `vector`."""
        if not self.tensors:
            return []
        pieces = vector.split([tensor.numel() for tensor in self.tensors])
        return [piece.reshape(t.shape) for piece, t in zip(pieces, self.tensors, strict=True)]
