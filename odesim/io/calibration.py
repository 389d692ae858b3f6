"""The table of an LED's light at each voltage. A misread one would overexpose the cell."""

import re
from pathlib import Path

import numpy as np

from odesim.errors import InputError
from odesim.io.formats.text import read_table
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, quote
from odesim.io.tables.columns import Column
from odesim.io.tables.header import NoTableError
from odesim.io.units import conversion, dimension, format_title
from odesim.recording import Array, Channel

_LARGEST_BYTES = 1_000_000
_MOST_VOLTS = 100.0  # far above any card, and below any table in mV
_FORM = "Give a CSV file with two columns, volts and light, and a row for each voltage."


def read_calibration(path: Path) -> tuple[Array, Array, Channel]:
    """Rising voltages from 0 V, the light at each, and what that light is measured in."""
    drive, light = _columns(path)
    volts = drive.values * _to_volts(path, drive.channel, light.channel)
    if volts.max() > _MOST_VOLTS:
        raise InputError(
            f'{path} goes up to {volts.max():g} V. If that is mV, title the column "drive (mV)".'
        )
    table = np.unique(np.vstack([[0.0, 0.0], np.c_[volts, light.values]]), axis=0)
    if len(table) < 2 or (table < 0).any():
        raise InputError(f"{path} has no light, or has negative values. {_FORM}")
    rises = np.diff(table, axis=0) > 0
    if not (sound := rises[:, 0] & (rises[:, 1] | (table[1:, 1] == 0))).all():
        raise InputError(
            f"{path}: the light must be 0 at 0 V and rise with the voltage, but does not at "
            f"{table[1 + sound.argmin(), 0]:g} V. Subtract the dark reading, or drop that row."
        )
    return table[:, 0], table[:, 1], Channel(light.channel.name or "light", light.channel.unit)


def _columns(path: Path) -> list[Column]:
    if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"The calibration {path} is missing, or is over 1 MB. {_FORM}")
    source = Source(path)
    try:
        columns, lines = read_table(source, ReadSettings())
    except NoTableError:
        raise InputError(f"{path} holds no table of numbers. {_FORM}") from None
    if source.questions:
        raise source.error("a comma may mark decimals or thousands here. Use decimal points.")
    if len(columns) != 2:
        raise source.error(f"the table does not have two columns. {_FORM}")
    # A damaged first row passes for the titles, and hides the real ones with their units.
    if any(re.fullmatch(r"[\d.,eE+-]*\d", column.channel.name) for column in columns):
        raise source.error(f"not two numbers. {_FORM}", int(lines[0]) - 1)
    if (bad := ~np.isfinite(columns[0].values + columns[1].values)).any():
        raise source.error(f"not two numbers. {_FORM}", int(lines[bad.argmax()]))
    return columns


def _to_volts(path: Path, drive: Channel, light: Channel) -> float:
    """The factor for the first column. One that states no unit is in volts."""
    first, second = (c.unit or c.name * bool(dimension(c.name)) for c in (drive, light))
    if factor := conversion(first, "V"):
        return factor
    if first or dimension(second) == "V" or "volt" in light.name.lower():
        raise InputError(
            f"{path}: the first column, {quote(format_title(drive))}, is not the LED's voltage. "
            'Put that first, with a title such as "drive (V)" or "drive (mV)".'
        )
    return 1.0
