"""How outputs change with parameters, over several sweeps and a batch of parameter vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from odesim.errors import SolverError
from odesim.models.base import Model
from odesim.recording import Array, Recording
from odesim.solvers import TOLERANCE, simulate
from odesim.solvers.compiled import WORTH_THREADS, plan_for
from odesim.solvers.compiled.kernels import kernel
from odesim.solvers.compiled.machine import lane_count, run_all
from odesim.solvers.system import system_of

# Sweeps are shared among threads in groups of about this many samples. The groups do not depend
# on the number of threads, so neither does the rounding of their sum.
_GROUP_SAMPLES = 8000


@dataclass(frozen=True, eq=False)
class Sweep:
    """Samples to fit. Each lasts its own `step` (ms) and counts `weight` times."""

    step: Array
    input: Array
    target: Array
    weight: Array

    @classmethod
    def of(cls, recording: Recording) -> "Sweep":
        weight = recording.counted.astype(np.float64)
        step = np.broadcast_to(recording.stimulus.dt, len(recording))
        return cls(step, recording.stimulus.input, recording.output, weight)


class Sensitivities:
    """For the parameters at the places `free`, and `theta` of the shape (rows, parameters).

    A traced model carries exact forward sensitivities, and its sweeps may have uneven steps.
    Any other model or solver is differenced.
    """

    def __init__(
        self,
        model: Model,
        free: Sequence[int],
        sweeps: Sequence[Sweep],
        solver: str = "auto",
        method: str = "auto",
    ) -> None:
        self.model, self.free, self.solver, self.method = model, tuple(free), solver, method
        self.edges = np.cumsum([0, *(len(sweep.step) for sweep in sweeps)], dtype=np.int64)
        self.inputs, self.outputs = len(model.inputs), len(model.outputs)
        self.table = np.empty((self.edges[-1], self.inputs + self.outputs + 2))
        for sweep, part in zip(sweeps, np.split(self.table, self.edges[1:-1]), strict=True):
            part[:, 0], part[:, -1] = sweep.step, np.sqrt(sweep.weight)
            part[:, 1 : 1 + self.inputs] = sweep.input.reshape(len(part), -1)
            part[:, 1 + self.inputs : -1] = np.nan_to_num(sweep.target).reshape(len(part), -1)
        system = system_of(model) if solver in ("auto", "compiled") else None
        self.kernel = system and kernel(
            plan_for(system, method, self.free), "sensitivity", lane_count()
        )
        self.groups = [0]
        for sweep_end, edge in enumerate(self.edges[1:], 1):
            if edge - self.edges[self.groups[-1]] >= _GROUP_SAMPLES or sweep_end == len(sweeps):
                self.groups.append(sweep_end)

    def gram(self, theta: Tensor) -> Tensor:
        """Σ weight·v·vᵀ over all samples, for v = (dy/dp for each free p, y − target).

        Its blocks are JᵀJ, Jᵀr and rᵀr. The compiled path needs no memory per sample.
        """
        side = len(self.free) + 1
        if not self.kernel:
            weighted = self.jacobian(theta) * torch.from_numpy(self.table[:, -1, None, None])
            return weighted.flatten(1, 2).mT @ weighted.flatten(1, 2)
        parts = torch.empty(len(self.groups) - 1, len(theta), side, side, dtype=torch.float64)
        self._run(theta, [part.data_ptr() for part in parts], None)
        lower = parts.sum(0)
        return lower + lower.tril(-1).mT

    def jacobian(self, theta: Tensor) -> Tensor:
        """v at every sample, unweighted: (rows, samples, outputs, free + 1)."""
        if not self.kernel:
            parts = np.split(self.table, self.edges[1:-1])
            return torch.cat([self._differenced(theta, torch.from_numpy(p)) for p in parts], dim=1)
        shape = (len(theta), len(self.table), self.outputs, len(self.free) + 1)
        result = torch.empty(shape, dtype=torch.float64)
        self._run(theta, [None] * len(self.groups), result.data_ptr())
        return result

    def _run(self, theta: Tensor, grams: Sequence[int | None], jacobian: int | None) -> None:
        assert self.kernel
        call, rows, lines = self.kernel, len(theta), len(self.table)
        theta = theta.detach().to("cpu", torch.float64).contiguous()
        shared = (theta.data_ptr(), theta.shape[1], TOLERANCE, self.table.ctypes.data, lines)
        edges = self.edges.ctypes.data
        jobs = [
            (first, min(first + call.width, rows), *shared, edges + 8 * a, b - a, gram, jacobian)
            for first in range(0, rows, call.width)
            for (a, b), gram in zip(pairwise(self.groups), grams, strict=False)
        ]
        work = lines * (len(self.free) + 1) * rows
        run_all(lambda job: call(*job), jobs, work > WORTH_THREADS * call.width)

    def _differenced(self, theta: Tensor, table: Tensor) -> Tensor:
        # One batch shares its adaptive steps, so their noise drops out of the differences.
        free = list(self.free)
        steps = 1e-6 * torch.where(theta[:, free] == 0, 1.0, theta[:, free].abs())
        moved = theta[:, None].repeat(1, len(free) + 1, 1)
        moved[:, range(len(free)), free] += steps
        u, dt = table[:, 1 : 1 + self.inputs].squeeze(1), float(table[0, 0])
        rows = []
        for batch in moved:
            try:
                with torch.no_grad():
                    y = simulate(
                        self.model, u, dt, solver=self.solver, method=self.method, parameters=batch
                    )
            except SolverError:  # one start that diverges must not spoil the others
                y = torch.full((len(batch), len(table), self.outputs), torch.nan)
            rows.append(y.reshape(len(batch), len(table), self.outputs).permute(1, 2, 0))
        y = torch.stack(rows)
        slopes = (y[..., :-1] - y[..., -1:]) / steps[:, None, None]
        return torch.cat([slopes, y[..., -1:] - table[:, 1 + self.inputs : -1, None]], dim=-1)
