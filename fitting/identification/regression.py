"""The inverse dynamics as a linear regression, summed in blocks of samples.

dV/dt = I/C − Σ open·(g/C)·(V − E) is linear in 1/C, g/C and g·E/C. The columns are I, then each
channel's open fraction, then each one's open·(V − centre). The target is the last column.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from odesim.errors import InputError
from odesim.fitting.identification.lanes import euler_run
from odesim.fitting.identification.library import Predictor
from odesim.models.neurons.membrane import Membrane
from odesim.recording import Array, Recording
from odesim.solvers import simulate

_BLOCKS = 90
_FINEST_STEP_MS, _MOST_SUBSTEPS, _MOST_POINTS = 0.01, 10, 10_000_000
_SETTLE_MS = 20.0  # after a masked stretch, over which the gates recover from the guessed voltage
_PROBE = 50_000  # about this many samples show what the residual is like


class RegressionRows:
    """One recording's rows. Row k is the step from sample k to sample k + 1."""

    def __init__(
        self, recording: Recording, library: Membrane, scheme: str, discard_ms: float | None
    ) -> None:
        self.dt, self.scheme = recording.stimulus.dt, scheme
        self.current, self.voltage = recording.stimulus.input, recording.output
        discard = min(recording.stimulus.duration / 10, 500) if discard_ms is None else discard_ms
        self.first, self.end = round(discard / self.dt), len(recording) - 1
        self.usable = None
        if (mask := recording.mask) is not None:
            index = np.arange(len(mask))
            self.voltage = np.interp(index, index[mask], self.voltage[mask])
            since = index - np.maximum.accumulate(np.where(mask, -np.inf, index))
            self.usable = (since[:-1] > _SETTLE_MS / self.dt) & mask[1:]
        self.substeps, self.fine = 1, self.voltage
        if scheme != "euler":
            most = min(_MOST_SUBSTEPS, max(_MOST_POINTS // len(recording), 1))
            self.substeps = min(math.ceil(self.dt / _FINEST_STEP_MS - 1e-6), most) or 1
            self.fine = _upsampled(self.voltage, self.substeps)
        self.open = _open_fractions(library, self.fine, self.dt / self.substeps, scheme)

    def rows(self, first: int, end: int, centre: float, *, at_start: bool = False) -> Array:
        """As (columns, rows). `at_start` takes each regressor at the start of its step, where
        the noise of that step has not reached it, instead of its mean over the step."""
        count, s = self.open.shape[1], self.substeps
        table = np.empty((2 * count + 2, end - first))
        point = at_start or self.scheme == "euler"
        part = slice(first * s, end * s, s) if point else slice(first * s, end * s + 1)
        fine = table[1:-1] if point else np.empty((2 * count, (end - first) * s + 1))
        fine[:count] = self.open[part].T
        np.multiply(fine[:count], self.fine[part] - centre, out=fine[count:])
        if not point:
            table[1:-1] = (fine[:, :-1] + fine[:, 1:]).reshape(2 * count, -1, s).mean(axis=2) / 2
        table[0] = self.current[first:end]
        if self.scheme == "sampled" and not at_start:
            table[0] = (table[0] + self.current[first + 1 : end + 1]) / 2
        np.subtract(self.voltage[first + 1 : end + 1], self.voltage[first:end], out=table[-1])
        table[-1] /= self.dt
        return table if self.usable is None else table * self.usable[first:end]


def _upsampled(voltage: Array, factor: int) -> Array:
    """By local cubics. Unlike a spline's, their reach is short, so noise stays where it was."""
    if factor == 1:
        return voltage
    powers = np.vander(np.arange(factor) / factor, 4)
    weights = powers @ np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0]))
    padded = np.pad(voltage, 1, "reflect", reflect_type="odd")
    return np.append(np.lib.stride_tricks.sliding_window_view(padded, 4) @ weights.T, voltage[-1])


def _open_fractions(library: Membrane, voltage: Array, dt: float, scheme: str) -> Array:
    predictor, v = Predictor(library), torch.from_numpy(voltage)
    if scheme == "euler":
        return euler_run(predictor, voltage, dt).T
    with torch.no_grad():
        # The gates move exactly, under the mean voltage of each step.
        middle = torch.cat([(v[1:] + v[:-1]) / 2, v[-1:]])
        gates = simulate(predictor, middle, dt, states=True)
        return torch.vmap(predictor.output, chunk_size=1 << 16)(gates, v).numpy()


@dataclass(frozen=True, eq=False)
class Sums:
    """For each block: its number of rows, and the products of instruments with all columns.
    `power` is the mean square of the target."""

    counts: Array
    products: Array
    power: float


class Regression:
    def __init__(
        self,
        recordings: Sequence[Recording],
        library: Membrane,
        scheme: str,
        discard_ms: float | None,
    ) -> None:
        self.library, self.scheme = library, scheme
        self.sweeps = [RegressionRows(each, library, scheme, discard_ms) for each in recordings]
        self.centre = float(np.mean([sweep.voltage[::16].mean() for sweep in self.sweeps]))
        rows = sum(
            max(s.end - s.first, 0) if s.usable is None else s.usable[s.first :].sum()
            for s in self.sweeps
        )
        if rows < (least := 20 * (2 * len(library.channels) + 1)):
            raise InputError(
                f"Only {rows} samples are left to identify from, and {least} are needed. Record "
                "for longer, or lower discard_ms."
            )
        self.size = -(-rows // _BLOCKS)

    def blocks(self, lag: int = 0) -> Iterator[tuple[RegressionRows, int, int]]:
        for sweep in self.sweeps:
            for first in range(sweep.first, sweep.end, self.size):
                if (begin := max(first, lag)) < (end := min(first + self.size, sweep.end)):
                    yield sweep, begin, end

    def sums(self, lag_ms: float | None) -> Sums:
        """The instruments are the regressors at the start of each step, or `lag_ms` before it."""
        counts, products, squares = [], [], 0.0
        lag = 0 if lag_ms is None else max(round(lag_ms / min(s.dt for s in self.sweeps)), 2)
        for sweep, first, end in self.blocks(lag):
            table = instruments = sweep.rows(first, end, self.centre)
            if lag or self.scheme != "euler":
                instruments = sweep.rows(first - lag, end - lag, self.centre, at_start=True)
            count = end - first if sweep.usable is None else sweep.usable[first:end].sum()
            if count:
                counts.append(count)
                squares += table[-1] @ table[-1]
                products.append((instruments @ table.T)[:-1])
        if len(counts) < 10:
            raise InputError("Too little of the recording is left after the lag. Lower lag_ms.")
        return Sums(np.array(counts, dtype=np.float64), np.array(products), squares / sum(counts))

    @cached_property
    def probe(self) -> list[Array]:
        """The opening rows of every block."""
        most = _PROBE // _BLOCKS
        return [s.rows(a, min(b, a + most), self.centre) for s, a, b in self.blocks()]
