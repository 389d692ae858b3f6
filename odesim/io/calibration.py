"""The table of an LED's light at each voltage. A misread one would overexpose the cell."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from odesim.errors import InputError
from odesim.io import names
from odesim.io.formats.excel import read_sheets
from odesim.io.formats.text import read_table
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, list_choices, quote
from odesim.io.tables.columns import Column
from odesim.io.tables.header import NoTableError
from odesim.io.units import conversion, dimension, format_title
from odesim.recording import Array, SignalLabel

_LARGEST_BYTES = 1_000_000
_MOST_VOLTS = 100.0  # far above any card, and below any table in mV
_FORM = "Give a CSV file with two columns, volts and light, and a row for each voltage."
_Table = tuple[list[Column], np.ndarray]  # the columns, and the line of each row


def read_calibration(
    path: Path, settings: ReadSettings | None = None
) -> tuple[Array, Array, SignalLabel]:
    """Read an LED's calibration, for a rig or for recordings.

    Args:
        path: A text table or a workbook, with the voltage first and the light after it.
        settings: Their `calibration_column` and `calibration_sheet` pick one of several LEDs.
            Without settings, as on a rig, the table must have just two columns.

    Returns:
        Rising voltages in V from 0, the light at each, and what that light is measured in.

    Raises:
        InputError: If the table is ambiguous, or its light does not rise from 0 at 0 V.
    """
    drive, light = _columns(path, settings)
    volts = drive.values * _to_volts(path, drive.channel, light.channel)
    if volts.max() > _MOST_VOLTS:
        raise InputError(
            f'{path} goes up to {volts.max():g} V. If that is mV, title the column "drive (mV)".'
        )
    table = np.unique(np.vstack([[0.0, 0.0], np.c_[volts, light.values]]), axis=0)
    if not table[:, 1].any() or (table < 0).any():
        raise InputError(f"{path} has no light, or has negative values. {_FORM}")
    rises = np.diff(table, axis=0) > 0
    if not (sound := rises[:, 0] & (rises[:, 1] | (table[1:, 1] == 0))).all():
        raise InputError(
            f"{path}: the light must be 0 at 0 V and rise with the voltage, but does not at "
            f"{table[1 + sound.argmin(), 0]:g} V. Subtract the dark reading, or drop that row."
        )
    return table[:, 0], table[:, 1], SignalLabel(light.channel.name or "light", light.channel.unit)


def _columns(path: Path, settings: ReadSettings | None) -> tuple[Column, Column]:
    """The drive and the light, at the rows that hold both."""
    if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"The calibration {path} is missing, or is over 1 MB. {_FORM}")
    source = Source(path)
    sheets = _tables(source, settings.calibration_sheet if settings else None)
    if source.questions:
        raise source.error("a comma may mark decimals or thousands here. Use decimal points.")
    wanted = settings.calibration_column if settings else None
    offering = {name: table for name, table in sheets.items() if _matching(table[0], wanted)}
    pairs = [_pair(source, *table, settings) for table in (offering or sheets).values()]
    # Workbooks often hold a copy of a sheet, and then it does not matter which is read.
    for pair in pairs[1:]:
        if not all(np.array_equal(a.values, b.values) for a, b in zip(pair, pairs[0], strict=True)):
            remedy = "Set read.calibration_sheet to one of them" if settings else "Keep only one"
            raise source.error(f"the sheets {list_choices([*offering])} differ. {remedy}.")
    return pairs[0]


def _tables(source: Source, sheet: str | int | None) -> dict[tuple[int, SignalLabel], _Table]:
    """The table of each sheet, or the one table of a text file."""
    try:
        if source.path.suffix.lower() == ".xlsx":
            with warnings.catch_warnings(action="ignore"):  # of styles that openpyxl does not know
                sheets = read_sheets(source, ReadSettings(sheet=sheet), "read.calibration_sheet")
        else:
            sheets = [((1, SignalLabel("")), read_table(source, ReadSettings()))]
    except NoTableError:
        raise InputError(f"{source.path} holds no table of numbers. {_FORM}") from None
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl raises anything at all on a damaged workbook
        raise source.error("the file is damaged or cannot be opened. Save it again.") from error
    return {name: (_filled(table.columns), np.asarray(table.lines)) for name, table in sheets}


def _filled(columns: list[Column]) -> list[Column]:
    """The columns that hold a number, drive first, without byte-order marks in their titles."""
    filled = [
        replace(c, channel=SignalLabel(c.channel.name.replace("\ufeff", ""), c.channel.unit))
        for c in columns
        if not np.isnan(c.values).all()
    ]
    # Among several LEDs, the only column in volts is the drive, wherever it stands.
    in_volts = [column for column in filled if dimension(column.channel.unit) == "V"]
    if len(filled) > 2 and len(in_volts) == 1:
        filled.sort(key=lambda column: column is not in_volts[0])
    return filled


def _matching(columns: list[Column], wanted: str | int | None) -> list[Column]:
    """The columns after the first that fit `wanted`, or all of them."""
    lights = columns[1:]
    if wanted is None:
        return lights
    return [lights[k] for k in names.matches(wanted, [(c.number, c.channel) for c in lights])]


def _pair(
    source: Source, columns: list[Column], lines: np.ndarray, settings: ReadSettings | None
) -> tuple[Column, Column]:
    if len(columns) < 2 or (len(columns) > 2 and settings is None):
        raise source.error(f"the table does not have two columns. {_FORM}")
    # A damaged first row passes for the titles, and hides the real ones with their units.
    if any(re.fullmatch(r"[\d.,eE+-]*\d", column.channel.name) for column in columns[:2]):
        raise source.error(f"not two numbers. {_FORM}", int(lines[0]) - 1)
    wanted = settings.calibration_column if settings else None
    if len(found := _matching(columns, wanted)) != 1:
        problem = "several columns could be the light"
        problem = problem if found else f"no column of light is {quote(str(wanted))}"
        choices = list_choices([(c.number, c.channel) for c in found or columns[1:]])
        raise source.error(f"{problem}. Set read.calibration_column to one of {choices}.")
    drive, light = columns[0], found[0]
    # Where several LEDs share a table, each was measured at some of the voltages only.
    blank = np.isnan(light.values) & (len(columns) > 2)
    if light.codes is not None:
        blank &= light.codes == 0
    if (bad := ~blank & ~(np.isfinite(drive.values) & np.isfinite(light.values))).any():
        raise source.error(f"not two numbers. {_FORM}", int(lines[bad.argmax()]))
    return replace(drive, values=drive.values[~blank]), replace(light, values=light.values[~blank])


def _to_volts(path: Path, drive: SignalLabel, light: SignalLabel) -> float:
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
