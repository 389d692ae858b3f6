"""How outputs change with parameters, over several sweeps and a batch of parameter vectors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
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
from odesim.solvers.compiled.machine import Kernel, lane_count, run_all
from odesim.solvers.system import System, system_of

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
        stimulus, target = recording.stimulus, recording.output
        if recording.mask is not None:
            target = np.where(recording.mask, target.T, 0).T
        step = np.broadcast_to(stimulus.dt, len(recording))
        return cls(step, stimulus.input, target, recording.counted.astype(np.float64))


class Sensitivities:
    """For the parameters at the places `free`. `theta` is (rows, parameters), float64, on the CPU.

    A traced model carries exact forward sensitivities, and its sweeps may have uneven steps.
    Its adaptive steps keep to `tolerance`. Any other model or solver is differenced.
    """

    def __init__(
        self,
        model: Model,
        free: Sequence[int],
        sweeps: Sequence[Sweep],
        solver: str = "auto",
        method: str = "auto",
        tolerance: float = TOLERANCE,
    ) -> None:
        self.model, self.free, self.solver, self.method = model, tuple(free), solver, method
        self.edges = np.cumsum([0, *(len(sweep.step) for sweep in sweeps)], dtype=np.int64)
        self.inputs, self.outputs = len(model.inputs), len(model.outputs)
        self.table = np.empty((self.edges[-1], self.inputs + self.outputs + 2))
        for sweep, (a, b) in zip(sweeps, pairwise(self.edges), strict=True):
            part = self.table[a:b]
            part[:, 0], part[:, -1] = sweep.step, np.sqrt(sweep.weight)
            part[:, 1 : 1 + self.inputs] = sweep.input.reshape(len(part), -1)
            part[:, 1 + self.inputs : -1] = sweep.target.reshape(len(part), -1)
        self.system = system_of(model) if solver in ("auto", "compiled") else None
        self.kernel = self.system and self._kernel(self._quickest(self.system))
        firsts = [0]
        for sweep_end, edge in enumerate(self.edges[1:], 1):
            if edge - self.edges[firsts[-1]] >= _GROUP_SAMPLES or sweep_end == len(sweeps):
                firsts.append(sweep_end)
        table = (tolerance, self.table.ctypes.data, len(self.table))
        self._groups = [
            (*table, self.edges.ctypes.data + 8 * a, b - a) for a, b in pairwise(firsts)
        ]

    def gram(self, theta: Tensor, slopes: Tensor) -> Tensor:
        """Σ weight·v·vᵀ over all samples, for v = (dy/dz for each free p, y − target), where
        `slopes` (rows, free) is dp/dz.

        Its blocks are JᵀJ, Jᵀr and rᵀr. The compiled path needs no memory per sample.
        """
        if not self.kernel:
            v = self.jacobian(theta) * torch.from_numpy(self.table[:, -1, None, None])
            v[..., :-1] *= slopes[:, None, None]
            return v.flatten(1, 2).mT @ v.flatten(1, 2)
        side, slopes = len(self.free) + 1, slopes.contiguous()

        def compute(call: Kernel, theta: Tensor, slopes: Tensor) -> Tensor:
            parts = [slopes.new_empty(theta.shape[0], side, side) for _ in self._groups]
            self._run(call, theta, [(slopes.data_ptr(), part.data_ptr(), None) for part in parts])
            return reduce(torch.add, parts)

        return self._at_any_stiffness(compute, theta, slopes)

    def jacobian(self, theta: Tensor) -> Tensor:
        """v at every sample, unweighted: (rows, samples, outputs, free + 1)."""
        if not self.kernel:
            parts = np.split(self.table, self.edges[1:-1])
            return torch.cat([self._differenced(theta, torch.from_numpy(p)) for p in parts], dim=1)

        def compute(call: Kernel, theta: Tensor) -> Tensor:
            result = theta.new_empty(len(theta), len(self.table), self.outputs, len(self.free) + 1)
            self._run(call, theta, [(None, None, result.data_ptr())] * len(self._groups))
            return result

        return self._at_any_stiffness(compute, theta)

    def _quickest(self, system: System) -> System:
        return system.reduced if self.method in ("auto", "exact") else system

    def _kernel(self, system: System) -> Kernel:
        return kernel(plan_for(system, self.method, self.free), "sensitivity", lane_count())

    def _at_any_stiffness(self, compute: Callable[..., Tensor], *given: Tensor) -> Tensor:
        """Rows that are too stiff for the reduced system are made again with the whole one."""
        assert self.system
        result = compute(self.kernel, *given)
        if self._quickest(self.system) is not self.system and math.isnan(result.sum().item()):
            lost = result.flatten(1).sum(1).isnan()
            result[lost] = compute(self._kernel(self.system), *(rows[lost] for rows in given))
        return result

    def _run(self, call: Kernel, theta: Tensor, results: Sequence[tuple[int | None, ...]]) -> None:
        """`results` are the kernel's last arguments, for each group."""
        theta, (rows, stride) = theta.contiguous(), theta.shape
        work = len(self.table) * (len(self.free) + 1) * rows
        shared = work > WORTH_THREADS * call.width and torch.get_num_threads() > 1
        each = call.width if shared else rows
        jobs = [
            (first, min(first + each, rows), theta.data_ptr(), stride, *group, *result)
            for first in range(0, rows, each)
            for group, result in zip(self._groups, results, strict=True)
        ]
        run_all(lambda job: call(*job), jobs, shared)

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
