"""One batch through the trajectory kernel, and back through its adjoint."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from odesim.solvers.compiled.kernels import kernel
from odesim.solvers.compiled.machine import aligned, lane_count, run_all
from odesim.solvers.compiled.stepper import Plan

# Fewer block-samples than this take less time than waking a thread.
WORTH_THREADS = 10_000
_FEW_CHANGES = 32  # of the input, which are not worth compiling a kernel for


@dataclass(slots=True)
class Run:
    """`theta` and `u` are contiguous. Each holds one row, or one for every member of the batch."""

    plan: Plan
    rows: int
    samples: int
    dt: float
    tolerance: float
    _ramp: str = ""
    _tape: tuple[np.ndarray, int] | None = None
    _row_bytes: int = 0

    def forward(self, theta: Tensor, u: Tensor, shape: tuple[int, ...], taped: bool) -> Tensor:
        """The outputs, in that shape. If `taped`, it keeps what `backward` needs."""
        plan, rows, samples = self.plan, self.rows, self.samples
        if rows == 1 and plan.method == "exact" and _keeps_changing(u, samples):
            self._ramp = "ramp "
        width = 1 if rows == 1 else lane_count()
        call = kernel(plan, f"{self._ramp}trajectory", lane_count() if self._ramp else width)
        y, shared = _empty(shape), self._shared(theta, u)
        lines = samples + call.width if self._ramp else -(-samples // plan.spacing)
        self._row_bytes = row_bytes = 8 * lines * plan.carried
        self._tape = tape = aligned(row_bytes * -(-rows // width) * width) if taped else None
        target = y.data_ptr()

        def run(first: int) -> None:
            part = tape[1] + first * row_bytes if tape else None
            call(first, min(first + width, rows), *shared, part, target)

        run_all(run, range(0, rows, width), rows * samples > WORTH_THREADS * width)
        return y

    def backward(
        self, theta: Tensor, u: Tensor, y_gradient: Tensor, wanted: tuple[bool, ...]
    ) -> list[Tensor | None]:
        """The gradients for theta and u, where they are `wanted`."""
        assert self._tape
        rows, (_, inputs, parameters, _) = self.rows, self.plan.system.sizes
        width, tape, row_bytes = 1 if rows == 1 else lane_count(), self._tape[1], self._row_bytes
        call = kernel(self.plan, f"{self._ramp}adjoint", lane_count() if self._ramp else width)
        shared, y_gradient = self._shared(theta, u), y_gradient.contiguous()
        gradients = [
            _empty(like.shape if like.numel() == rows * size else (rows, size)) if wants else None
            for like, size, wants in zip(
                (theta, u), (parameters, self.samples * inputs), wanted, strict=False
            )
        ]
        addresses = [g if g is None else g.data_ptr() for g in (y_gradient, *gradients)]

        def run(first: int) -> None:
            call(first, min(first + width, rows), *shared, tape + first * row_bytes, *addresses)

        run_all(run, range(0, rows, width), rows * self.samples > WORTH_THREADS * width)
        return [
            g if g is None or g.shape == like.shape else g.sum(0).reshape(like.shape)
            for g, like in zip(gradients, (theta, u), strict=True)
        ]

    def _shared(self, theta: Tensor, u: Tensor) -> tuple[float, ...]:
        """The arguments that both kernels take."""
        _, inputs, parameters, _ = self.plan.system.sizes
        row = self.samples * inputs
        return (
            theta.data_ptr(),
            parameters if theta.numel() > parameters else 0,
            self.tolerance,
            u.data_ptr(),
            row if u.numel() > row else 0,
            self.samples,
            self.dt,
        )


def _empty(shape: tuple[int, ...]) -> Tensor:
    """NumPy asks for huge pages, which a large array fills in a fraction of the time."""
    return torch.from_numpy(np.empty(shape))


def _keeps_changing(u: Tensor, samples: int) -> bool:
    lines = u.numpy(force=True).reshape(samples, -1)
    return int(np.count_nonzero(lines[1:] != lines[:-1])) > max(samples // 4, _FEW_CHANGES)
