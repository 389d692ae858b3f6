"""Light as a run of constant stretches, each of any length."""

import math
from dataclasses import dataclass

import numpy as np

from odesim.errors import InputError, check_number
from odesim.recording import Array, SignalLabel, Stimulus

_MOST_SAMPLES = 10_000_000
_LONGEST_MS = 10_000


def check_limits(u_max: float, dose: float | None, horizon_ms: float) -> None:
    """How bright, how much and how long the light may be."""
    check_number("u_max", u_max, above=0)
    check_number("horizon_ms", horizon_ms, above=0, at_most=_LONGEST_MS)
    if dose is not None:
        check_number("dose", dose, above=0)


@dataclass(frozen=True, eq=False)
class Light:
    """`levels[k]` lasts until `ends[k]`, in ms. After the last, it is dark."""

    ends: Array
    levels: Array

    @property
    def starts(self) -> Array:
        return np.concatenate([[0.0], self.ends[:-1]])

    @property
    def dose(self) -> float:
        """The integral of the light over time."""
        return float(self.levels @ (self.ends - self.starts))

    def until(self, time: float) -> "Light":
        """The same light up to that time, without empty stretches or repeated levels."""
        ends = np.append(np.minimum(self.ends, time), time)
        kept = ends > np.concatenate([[0.0], ends[:-1]])
        ends, levels = ends[kept], np.append(self.levels, 0.0)[kept]
        last = np.append(levels[:-1] != levels[1:], True)
        return Light(ends[last], levels[last])

    def at(self, times: Array) -> Array:
        return np.append(self.levels, 0.0)[np.searchsorted(self.ends, times, side="right")]

    def sampled(self, dt: float | None = None) -> Stimulus:
        """Each sample holds the mean light over its step. A tenth more, dark, follows the end.

        The default step is a power of ten that gives at least 1,000 samples.
        """
        dt = 10.0 ** math.floor(math.log10(self.ends[-1] / 1000)) if dt is None else dt
        check_number("dt_ms", dt, above=0)
        if (count := math.ceil(1.1 * self.ends[-1] / dt) + 1) > _MOST_SAMPLES:
            raise InputError(f"A step of {dt:g} ms gives over 10 million samples. Raise dt_ms.")
        times = dt * np.arange(count + 1)
        given = np.cumsum([0.0, *(self.levels * (self.ends - self.starts))])
        means = np.diff(np.interp(times, [0.0, *self.ends], given)) / dt
        whole = np.diff(np.searchsorted(self.ends, times, side="right")) == 0
        levels = np.where(whole, self.at(times[:-1]), means.clip(0, self.levels.max()))
        return Stimulus(levels, dt, channel=SignalLabel("light"))
