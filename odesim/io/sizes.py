"""Values that no cell gives in the unit that their file states, such as a rest of -65 V."""

import numpy as np

from odesim.io import names
from odesim.io.units import conversion
from odesim.recording import SignalLabel

MEMBRANE_VOLTS = 0.25  # no membrane holds more, so a larger signal is no potential
_DIGITISER_VOLTS = 11.0  # cards record up to 10 V
_CELL_AMPERES = 1e-16, 1e-3  # far below one channel's current, and far above an oocyte's


def is_of_a_cell(channel: SignalLabel, values: np.ndarray) -> bool:
    """False for a voltage or current that can only be some instrument's, such as an LED's drive."""
    size = _largest(values)
    if volts := conversion(channel.unit, "V"):
        # One that rests far below 0 is no drive, but may be an amplifier's unscaled output.
        unscaled = size > 0 and _usual(values) * volts < -MEMBRANE_VOLTS
        return unscaled or not MEMBRANE_VOLTS < size * volts <= _DIGITISER_VOLTS
    return size * (conversion(channel.unit, "A") or 0) < _CELL_AMPERES[1]


def likelier_unit(channel: SignalLabel, values: np.ndarray) -> str | None:
    """The unit that would make sense of values which their own unit does not, or None."""
    volts, amperes = conversion(channel.unit, "V"), conversion(channel.unit, "A")
    if names.is_light(channel) or not (volts or amperes) or not (size := _largest(values)):
        return None
    if amperes:
        low, high = _CELL_AMPERES
        return "A" if size * amperes < low else "pA or nA" if size * amperes > high else None
    usual = _usual(values)
    if abs(usual) * (volts or 0) > _DIGITISER_VOLTS:
        return "mV"
    resting_in_volts = -0.13 < usual < -0.02 and size < MEMBRANE_VOLTS
    return "V" if volts == 1e-3 and resting_in_volts else None


def _usual(values: np.ndarray) -> float:
    return float(np.median(values[np.isfinite(values)]))


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)], dtype=np.float64).max(initial=0))
