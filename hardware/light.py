"""The LED: which voltage gives which light, and how much light the cell may get."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from odesim.errors import InputError
from odesim.io.calibration import read_calibration
from odesim.recording import Array, SignalLabel


class DoseLimitError(InputError):
    """The next recording would take the cell past its limit of light. Nothing was played."""


@dataclass(frozen=True, eq=False)
class Led:
    """The light at each of some voltages, which rise from 0 V. It is linear between them."""

    volts: Array
    light: Array
    channel: SignalLabel

    @classmethod
    def up_to(cls, max_v: float, table: str | os.PathLike[str] | None = None) -> "Led":
        """Without a calibration table, light is measured in volts."""
        if table is None:
            return cls(np.array([0, max_v]), np.array([0, max_v]), SignalLabel("light", "V"))
        volts, light, channel = read_calibration(Path(os.path.expanduser(table)))
        kept = np.append(volts[volts < max_v], min(max_v, volts[-1]))
        led = cls(kept, np.interp(kept, volts, light), channel)
        if not led.brightest:
            raise InputError(f"{table} has no light up to {max_v:g} V. Raise hardware.led_max_v.")
        return led

    @property
    def brightest(self) -> float:
        return float(self.light[-1])

    def check(self, low: float, high: float) -> None:
        if low < 0 or high > self.brightest:
            raise InputError(
                f"The stimulus spans {low:g} to {high:g}, but the LED may give only 0 to "
                f"{f'{self.brightest:.10g} {self.channel.unit}'.strip()}. Narrow it with "
                "stimulus.low and stimulus.high, or change hardware.led_max_v."
            )

    def drive(self, light: Array) -> Array:
        """The voltage for each sample. Light outside the range is refused, never cut to fit."""
        self.check(light.min(), light.max())
        # Below its threshold an LED is dark at any voltage, and darkness is always 0 V.
        first = np.flatnonzero(self.light == 0)[-1]
        volts = np.interp(light, self.light[first:], self.volts[first:])
        return np.where(light > 0, volts.clip(0, self.volts[-1]), 0.0)

    def shine(self, volts: Array) -> Array:
        return np.interp(volts, self.volts, self.light)


@dataclass
class Dose:
    """The light that a cell has had, in seconds at the LED's brightest.

    `keep` is given each new total before that light is played, so that a crash forgets none.
    """

    limit_s: float
    spent_s: float = 0.0
    keep: Callable[[float], None] | None = None

    def check(self, seconds: float) -> None:
        if self.spent_s + seconds > self.limit_s:
            raise DoseLimitError(
                f"The light dose would reach {self.spent_s + seconds:.3g} s at full light, and "
                f"hardware.max_dose_s is {self.limit_s:g}. Raise it to go on."
            )

    def spend(self, seconds: float) -> None:
        self.check(seconds)
        if self.keep:
            self.keep(self.spent_s + seconds)
        self.spent_s += seconds
