"""Turns a model, an observation and an experiment into predictions and their derivatives."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from odesim.errors import SolverError
from odesim.models.base import Model
from odesim.models.layout import Layout
from odesim.prediction.baseline import Projection
from odesim.prediction.experiment import Experiment, Sweep, resting_input
from odesim.prediction.observation import IDEAL, IN_KERNEL, SCALARS, Observation, delayed
from odesim.prediction.stages import ChainValues, SignalChain
from odesim.recording import Array
from odesim.solvers import TOLERANCE, simulate
from odesim.solvers.sensitivity import Chain, Sensitivities, Table
from odesim.solvers.system import system_of

_JACOBIAN_NUMBERS = 1 << 22  # held at once, where a Gram matrix must be summed outside the kernel
# A gap is crossed in equal steps of at most this length, so that fast rates stay within what the
# quicker kernel can take. All share one propagator.
_GAP_STEP_MS, _MOST_GAP_STEPS = 100.0, 64
_DELAY, _OFFSET = SCALARS.index("delay_ms"), SCALARS.index("offset")


class Start(NamedTuple):
    """Where a sweep stands in its experiment. A `state` (rows, states) of None is rest."""

    state: Tensor | None = None
    number: float = 0.0
    recording: int = 0


class Predictor:
    """One model, seen through one observation, under one experiment.

    `theta` is (rows, parameters), float64, on the CPU: the model's vector and then the
    observation's. Derivatives are for the model's parameters at the places `free`, and then for
    the observation's free ones. The compiled solver has them exactly, and any other is differenced.
    """

    def __init__(
        self,
        model: Model,
        experiment: Experiment,
        observation: Observation = IDEAL,
        free: Sequence[int] = (),
        solver: str = "auto",
        method: str = "auto",
        tolerance: float = TOLERANCE,
    ) -> None:
        self.model, self.experiment, self.observation = model, experiment, observation
        self.free, self.solver, self.method, self.tolerance = tuple(free), solver, method, tolerance
        own = Layout(model).vector().detach().cpu()
        self._size = len(own)
        #: The present values of the model and the observation, as one row.
        self.theta = torch.cat([own, observation.vector()])[None]
        #: The place in theta of the parameter of each column of derivatives.
        self.places = [*free, *(len(own) + observation.names.index(n) for n in observation.free)]
        self._adjusts = observation.has("delay_ms", "offset") or observation.has_gains
        self._last: tuple[Tensor, list[Tensor]] | None = None  # searches ask twice at one point

    # Predictions, through `simulate`

    def respond(self, u: Tensor, dt: float, theta: Tensor, start: Start = Start()) -> Tensor:  # noqa: B008
        """One sweep as the rig records it, without its baseline. Gradients reach the input.

        Args:
            u: (..., samples), or (..., samples, inputs), whose batch broadcasts with theta's rows.

        Returns:
            (..., samples, outputs).
        """
        y = self._simulate(u, dt, theta[..., : self._size], start.state)
        return self._observed(y, dt, theta[..., self._size :], start)

    def squares(self, theta: Tensor) -> Tensor:
        """For each row, Σ weight·(y − target)² over all samples, without baselines."""
        total = theta.new_zeros(len(theta))
        for sweep, y in zip(self.experiment.sweeps, self.traces(theta), strict=True):
            weight, target = torch.tensor(sweep.weight), torch.tensor(sweep.target)
            total = total + (y - target).square().sum(-1) @ weight
        return total

    def starts(self, theta: Tensor, first: Start | None = None) -> Iterator[Start]:
        """Of each sweep in turn. `first` holds the state of the first, if that is not rest."""
        state, before = first.state if first else None, None
        for sweep in self.experiment.sweeps:
            if before is not None:
                state = self._carried(theta, state, before, sweep)
            yield Start(state, sweep.number, sweep.recording)
            before = sweep

    def traces(
        self, theta: Tensor, starts: Sequence[Start] | None = None, skipped: int = 0
    ) -> list[Tensor]:
        """(rows, samples, outputs) for each sweep after the `skipped`, without baselines."""
        pairs = list(zip(self.experiment.sweeps, starts or self.starts(theta), strict=True))
        return [self.respond(_input(s), float(s.step[0]), theta, at) for s, at in pairs[skipped:]]

    def residuals(self, theta: Tensor, baselines: bool = True) -> list[Array]:
        """For theta's one row: each sweep's target less its trace, and less its best baseline.
        They are (samples, outputs), and zero where a sample does not count."""
        if self._last is None or not torch.equal(self._last[0], theta):
            with torch.no_grad():
                self._last = theta, self.traces(theta)
        residuals = []
        for n, (sweep, trace) in enumerate(zip(self.experiment.sweeps, self._last[1], strict=True)):
            with np.errstate(invalid="ignore", over="ignore"):  # the model may have diverged
                left = sweep.target - trace[0].numpy()
                if baselines and self.observation.baseline.terms:
                    left = left - self.projections[n](left)
            residuals.append(np.where(sweep.weight[:, None] > 0, left, 0))
        return residuals

    @cached_property
    def projections(self) -> list[Projection]:
        """For each sweep, what finds its baseline in a residual. Repeats share one."""
        sweeps, baseline = self.experiment.sweeps, self.observation.baseline
        distinct = {id(sweep.weight): sweep for sweep in sweeps}
        found = {key: baseline.projection(sweep) for key, sweep in distinct.items()}
        return [found[id(sweep.weight)] for sweep in sweeps]

    def _simulate(
        self, u: Tensor, dt: float, cell: Tensor, state: Tensor | None, states: bool = False
    ) -> Tensor:
        return simulate(
            self.model,
            u,
            dt,
            solver=self.solver,
            method=self.method,
            tolerance=self.tolerance,
            parameters=cell,
            start=state,
            states=states,
        )

    def _observed(self, y: Tensor, dt: float, rig: Tensor, start: Start) -> Tensor:
        """What the rig makes of the cell's output, given as `simulate` gives it."""
        if self.observation.has_chain:
            clock = rig.new_tensor([dt, start.number]).expand(*rig.shape[:-1], 2)
            values = torch.cat([rig[..., 1:_DELAY], clock], -1)
            y = simulate(_signal_chain(), y, 1.0, method="euler", parameters=values)
        y = y[..., None] if len(self.model.outputs) == 1 else y
        if not self._adjusts:
            return y
        rows, batch = y.reshape(-1, *y.shape[-2:], 1), y.shape[:-2]
        rig = rig.expand(*batch, -1).reshape(len(rows), -1)
        time = dt * torch.arange(y.shape[-2], dtype=torch.float64, device=y.device)
        return self._adjusted(rows, time, rig, start.recording)[0].reshape(y.shape)

    def _exponent(self, sweep: Sweep) -> float:
        """The power of the retention that the gap before a sweep leaves. 0 means from rest."""
        if sweep.rest_ms is None or not self.observation.has("retention"):
            return 0.0
        return max(sweep.rest_ms / self.observation.retention_ms, 1.0)

    def _carried(
        self, theta: Tensor, state: Tensor | None, before: Sweep, sweep: Sweep
    ) -> Tensor | None:
        """The state in which a sweep starts, from that in which the one before it started."""
        if not (exponent := self._exponent(sweep)):
            return None
        cell, u = theta[:, : self._size], _input(before)
        # One more sample, so that the last input is held for its step too.
        ended = self._simulate(torch.cat([u, u[-1:]]), float(before.step[0]), cell, state, True)
        if sweep.rest_ms:
            rest = torch.from_numpy(resting_input(sweep.input)).repeat(2, 1).squeeze(1)
            ended = self._simulate(rest, sweep.rest_ms, cell, ended[:, -1], True)
        fresh = self._simulate(_input(sweep)[:1], 1.0, cell, None, True)[:, 0]
        return fresh + theta[:, self._size, None] ** exponent * (ended[:, -1] - fresh)

    def _adjusted(
        self, v: Tensor, time: Tensor, rig: Tensor, recording: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Apply the delay, gain and offset to v (rows, samples, outputs, columns), whose last
        column is y and whose others are its derivatives. Also gives dy/d of those three."""
        recording = min(recording, len(self.observation.gains) - 1)
        gain, slopes = rig[:, len(SCALARS) + recording, None, None, None], {}
        if self.observation.has("delay_ms"):
            v, rise = delayed(v, time, rig[:, _DELAY])
            slopes["delay_ms"] = -gain * rise[..., -1:]
        slopes |= {f"gain {recording}": v[..., -1:], "offset": torch.ones_like(v[..., -1:])}
        y = gain * v[..., -1:] + rig[:, _OFFSET, None, None, None]
        return torch.cat([gain * v[..., :-1], y], -1), slopes

    # Derivatives in the parameters

    def jacobians(self, theta: Tensor) -> Iterator[Tensor]:
        """For each sweep, v = (dy/dp for each free p, y − target) at every sample, unweighted and
        without the baseline: (rows, samples, outputs, free + 1)."""
        if not self._kernel:
            yield from self._differenced(theta)
            return
        whole = self._kernel.jacobian(self._for_kernel(theta))
        for sweep, first in zip(self.experiment.sweeps, self._kernel.table.edges, strict=False):
            v = whole[:, first : first + len(sweep)]
            v = v if self._columns is None else v.index_select(-1, self._columns)
            if self._adjusts:
                target = torch.from_numpy(sweep.target)
                v[..., -1] += target
                time, rig = torch.from_numpy(sweep.time), theta[:, self._size :]
                v, slopes = self._adjusted(v, time, rig, sweep.recording)
                y, names = v[..., -1:], self.observation.free[v.shape[-1] - 1 - len(self.free) :]
                own = [slopes[name] if name in slopes else torch.zeros_like(y) for name in names]
                v = torch.cat([v[..., :-1], *own, y - target[..., None]], -1)
            yield v

    def gram(self, theta: Tensor, slopes: Tensor) -> Tensor:
        """Σ weight·v·vᵀ over all samples, with each sweep's best baseline taken out of v.

        Its blocks are JᵀJ, Jᵀr and rᵀr, in coordinates z for which `slopes` (rows, free) is dp/dz.
        """
        if self._kernel and not self._adjusts:
            if (columns := self._columns) is None:
                return self._kernel.gram(self._for_kernel(theta), slopes)
            spread = slopes.new_zeros(len(slopes), self._kernel.side - 1)
            gram = self._kernel.gram(
                self._for_kernel(theta), spread.index_copy_(1, columns[:-1], slopes)
            )
            return gram.index_select(1, columns).index_select(2, columns)
        side = len(self.places) + 1
        gram = theta.new_zeros(len(theta), side, side)
        rows = max(1, _JACOBIAN_NUMBERS // (self.experiment.samples * side))
        for total, some in zip(gram.split(rows), theta.split(rows), strict=True):
            for v, projection in zip(self.jacobians(some), self.projections, strict=True):
                v = (v * torch.from_numpy(projection.root[..., None])).flatten(1, 2)
                total += v.mT @ v
                if self.observation.baseline.terms:
                    along = torch.from_numpy(projection.basis.T) @ v
                    total -= along.mT @ along
        scale = torch.nn.functional.pad(slopes, (0, 1), value=1.0)
        return gram * scale[:, :, None] * scale[:, None, :]

    @cached_property
    def _kernel(self) -> Sensitivities | None:
        system = system_of(self.model) if self.solver in ("auto", "compiled") else None
        chain = _compiled_chain() if self.observation.has_artefacts else None
        how = self.method, self.tolerance, chain
        return Sensitivities(system, self.free, self._table(), *how) if system else None

    def _for_kernel(self, theta: Tensor) -> Tensor:
        """The kernel sets the chain's last two parameters itself, so any two numbers fill them."""
        return theta[:, : self._size + 1 + len(ChainValues._fields)]

    @cached_property
    def _columns(self) -> Tensor | None:
        """Which of the kernel's columns are wanted, in our order. None is all, in its order."""
        if not self.observation.has_artefacts:
            return None
        count = len(self.free)
        own = [IN_KERNEL.index(name) for name in self.observation.free if name in IN_KERNEL]
        columns = [*range(1, count + 1), *(count + i if i else 0 for i in own)]
        return torch.tensor([*columns, count + len(IN_KERNEL)])

    def _table(self) -> Table:
        sweeps, inputs = self.experiment.sweeps, len(self.model.inputs)
        exponents = [0.0, *map(self._exponent, sweeps[1:])]
        # The gap before a sweep is played at the end of the one before it, with no weight.
        gaps = [(s.rest_ms or 0.0) * bool(e) for s, e in zip(sweeps, exponents, strict=True)][1:]
        steps = [min(math.ceil(gap / _GAP_STEP_MS), _MOST_GAP_STEPS) for gap in [*gaps, 0.0]]
        edges = np.cumsum([0, *np.add([len(sweep) for sweep in sweeps], steps)], dtype=np.int64)
        lines = np.zeros((edges[-1] + 1, inputs + len(self.model.outputs) + 2))
        basis = np.zeros((edges[-1], self.observation.baseline.terms))
        for n, sweep in enumerate(sweeps):
            own, gap = np.split(lines[edges[n] : edges[n + 1]], [len(sweep)])
            own[:, 0], own[:, -1] = sweep.step, np.sqrt(sweep.weight)
            own[:, 1 : 1 + inputs], own[:, 1 + inputs : -1] = sweep.input, sweep.target
            if len(gap):
                gap[:, 0] = gaps[n] / len(gap)
                gap[:, 1 : 1 + inputs] = resting_input(sweeps[n + 1].input)
            if basis.size:
                basis[edges[n] :][: len(sweep)] = self.projections[n].basis
        history = np.array([[s.number, e] for s, e in zip(sweeps, exponents, strict=True)], float)
        return Table(lines, edges, history, basis)

    def _differenced(self, theta: Tensor) -> Iterator[Tensor]:
        # One batch shares its adaptive steps, so their noise drops out of the differences.
        places, sweeps = self.places, self.experiment.sweeps
        steps = 1e-6 * torch.where(theta[:, places] == 0, 1.0, theta[:, places].abs())
        moved = theta[:, None].repeat(1, len(places) + 1, 1)
        moved[:, range(len(places)), places] += steps
        rows = []
        for batch in moved:
            try:
                with torch.no_grad():
                    rows.append(self.traces(batch))
            except SolverError:  # one start that diverges must not spoil the others
                rows.append(
                    [batch.new_full((len(batch), *s.target.shape), math.nan) for s in sweeps]
                )
        for sweep, traces in zip(sweeps, zip(*rows, strict=True), strict=True):
            y = torch.stack(traces).permute(0, 2, 3, 1)
            slopes = (y[..., :-1] - y[..., -1:]) / steps[:, None, None]
            yield torch.cat([slopes, y[..., -1:] - torch.from_numpy(sweep.target[..., None])], -1)


def _input(sweep: Sweep) -> Tensor:
    """As `simulate` takes it."""
    return torch.from_numpy(sweep.input).squeeze(1)


@cache
def _signal_chain() -> SignalChain:
    return SignalChain()


@cache
def _compiled_chain() -> Chain:
    system = system_of(_signal_chain())
    assert system
    return Chain(system, tuple(map(ChainValues._fields.index, IN_KERNEL[1:])))
