"""Current-clamp recordings, checked and cut into the windows that a forecaster reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from odesim.errors import InputError
from odesim.io.units import conversion
from odesim.recording import Array, Recording

MOST_SAMPLES = 2_000_000


@dataclass(frozen=True, eq=False)
class Windows:
    """A row for each sample n: V[n], V[n−1], ..., then I[n], I[n−1], ..., then 1.

    `after` is V[n+1], and `first` marks a row that does not follow on from the one before.
    """

    rows: Array
    after: Array
    first: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.after)

    def __getitem__(self, part: slice) -> Self:
        first = self.first[part].copy()
        first[:1] = True
        return type(self)(self.rows[part], self.after[part], first)

    @property
    def change(self) -> Array:
        return self.after - self.rows[:, 0]

    @property
    def age(self) -> NDArray[np.int64]:
        """How many rows of its stretch come before each row."""
        index = np.arange(len(self))
        return index - np.maximum.accumulate(index * self.first)


@dataclass(frozen=True, eq=False)
class Stretches:
    """Unbroken runs of (voltage in mV, current in `unit`), with one sample step in ms."""

    runs: Sequence[tuple[Array, Array]]
    dt: float
    unit: str

    def __len__(self) -> int:
        return sum(len(voltage) for voltage, _ in self.runs)

    def windows(self, length: int) -> Windows:
        runs = [run for run in self.runs if len(run[0]) > length]
        if not runs:
            raise InputError(
                f"The data are too short: a forecast needs {length + 1} samples in a row. Give "
                "longer sweeps."
            )
        parts = [
            np.concatenate([sliding_window_view(x, length)[:-1, ::-1] for x in signal])
            for signal in zip(*runs, strict=True)
        ]
        return Windows(
            np.column_stack([*parts, np.ones(len(parts[0]))]),
            np.concatenate([voltage[length:] for voltage, _ in runs]),
            np.concatenate([np.arange(len(voltage) - length) == 0 for voltage, _ in runs]),
        )


def stretches(
    recordings: Sequence[Recording], dt: float | None = None, unit: str | None = None
) -> Stretches:
    """The samples that count. `dt` and `unit` are a forecaster's, or else the first recording's."""
    if not recordings:
        raise InputError("There are no recordings. Give at least one current-clamp sweep.")
    if (samples := sum(map(len, recordings))) > MOST_SAMPLES:
        raise InputError(
            f"The data have {samples:,} samples, and forecasters take {MOST_SAMPLES:,}. Choose a "
            "part with read.sweeps or read.window, or set read.downsample."
        )
    dt = recordings[0].stimulus.dt if dt is None else dt
    unit = recordings[0].stimulus.channel.unit if unit is None else unit
    runs = []
    for recording in recordings:
        check_step(recording.name, recording.stimulus.dt, dt)
        voltage, current = _signals(recording, unit)
        edges = np.flatnonzero(np.diff(recording.counted, prepend=False, append=False))
        runs += [(voltage[a:b], current[a:b]) for a, b in edges.reshape(-1, 2)]
    return Stretches(runs, dt, unit)


def check_step(name: str, step: float, own: float) -> None:
    if not math.isclose(step, own, rel_tol=1e-4):
        raise InputError(
            f"{name} has a sample step of {step:g} ms, and the forecaster's is {own:g} ms. Bring "
            "them to one step (read.downsample), or train a forecaster at this one."
        )


def _signals(recording: Recording, unit: str) -> tuple[Array, Array]:
    name, stimulus = recording.name, recording.stimulus
    if recording.output.ndim > 1 or stimulus.input.ndim > 1:
        raise InputError(f"{name} has several inputs or outputs. Give one current and one voltage.")
    to_millivolts = conversion(recording.channel.unit or "mV", "mV")
    if to_millivolts is None:
        raise InputError(
            f"The output of {name} is in {recording.channel.unit}, and a forecaster needs a "
            "voltage. Give a current-clamp recording, or choose the channel with read.output."
        )
    factor = conversion(stimulus.channel.unit, unit) if stimulus.channel.unit and unit else 1.0
    if factor is None:
        raise InputError(
            f"The input of {name} is in {stimulus.channel.unit}, and the forecaster's is in "
            f"{unit}. Train a forecaster on data like these."
        )
    return recording.output * to_millivolts, stimulus.input * factor
