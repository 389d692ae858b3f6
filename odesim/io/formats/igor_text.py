"""Igor Text: blocks of waves, and the SetScale commands that give their clocks and units.

The commands are only matched against a pattern. None is run.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from odesim.io import clock, limits
from odesim.io.formats.waves import add_waves
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source, quote
from odesim.io.tables.columns import Column, Table
from odesim.io.tables.layout import add_sweeps
from odesim.io.units import parse_title, usual_spelling
from odesim.recording import Array, SignalLabel

_PADDING = ' \t,;|"\ufeff'  # what a spreadsheet may leave around a line
_LONGEST_COMMAND = 2500  # Igor's own limit
_WAVES = re.compile(r"WAVES((?:\s*/[A-Z](?:=(?:\([\d,\s]*\)|\d+))?)*)(.*)", re.I)
_NAME = re.compile(r"'([^']+)'|([^\s,;|'\"]+)")
_SET_SCALE = re.compile(
    r"SetScale\s*(?:/([PI]))?\s+([xyztd])[\s,]+([-+.\de]+)\s*,\s*([-+.\de]+)[\s,]*"
    r'(?:"+([^",]*)"+)?([^;]*)',
    re.I,
)


@dataclass(eq=False)
class _Wave:
    """`values` has a column for each sweep. `scale` is the step, the start and their unit."""

    values: Array
    unit: str = ""
    scale: tuple[float, float, str] | None = None


def is_igor_text(lines: list[str]) -> bool:
    """Whether these are the first lines of such a file."""
    return lines[0].strip(_PADDING) == "IGOR" and any(
        line.lstrip(_PADDING)[:5].upper() == "WAVES" for line in lines[:1000]
    )


def load(source: Source, lines: Iterator[str], settings: ReadSettings) -> None:
    source.format = "Igor Text"
    waves = _read_waves(source, enumerate((line.strip(_PADDING) for line in lines), start=1))
    columns: list[Column] = []
    scaled = any(wave.scale for _, wave in waves)
    for name, wave in waves:
        channel = SignalLabel(name, wave.unit) if wave.unit else parse_title(name)
        own = clock.in_ms(source, *wave.scale, settings) if wave.scale else None
        for values in wave.values.T:
            columns.append(Column(channel, len(columns) + 1, values, clock=own))
        limits.check_size(source.path, len(columns), limits.COLUMNS, "waves")
    if not columns:
        raise source.error("it holds no wave of numbers. Save the waves again.")
    if scaled:
        # A wave that was never scaled lies on the samples of the others.
        shared = next(column.clock for column in columns if column.clock)
        add_waves(source, [replace(c, clock=c.clock or shared) for c in columns], settings)
    elif len({len(column.values) for column in columns}) == 1:
        add_sweeps(source, Table(columns), settings)
        source.plain = False  # waves have no order
    else:
        step = clock.given_step(source, settings), 0.0
        add_waves(source, [replace(column, clock=step) for column in columns], settings)


def _read_waves(source: Source, lines: Iterator[tuple[int, str]]) -> list[tuple[str, _Wave]]:
    waves: list[tuple[str, _Wave]] = []
    latest: dict[str, _Wave] = {}
    total = 0
    for number, line in lines:
        if declared := _WAVES.fullmatch(line):
            called = [quoted or bare for quoted, bare in _NAME.findall(declared[2])]
            shape = re.search(r"/N=\(\s*\d+\s*,\s*(\d{1,9})\s*(,?)", declared[1], re.I)
            if not called or re.search("/C", declared[1], re.I) or (shape and shape[2]):
                raise source.error("give named waves of real numbers, in rows and columns.", number)
            each = max(1, int(shape[1])) if shape else 1
            limits.check_size(source.path, len(waves) + each * len(called), limits.COLUMNS, "waves")
            if re.search("/T", declared[1], re.I):  # a wave of text
                next((line for _, line in lines if line.upper() == "END"), None)
                continue
            block = _read_block(source, lines, each * len(called), limits.VALUES - total)
            total += block.size
            for name, values in zip(called, np.hsplit(block, len(called)), strict=True):
                latest[name.casefold()] = _Wave(values)
                waves.append((name, latest[name.casefold()]))
        elif line[:2].upper() in ("X ", "X\t", "X,", "X;"):
            commands = line[:_LONGEST_COMMAND]
            found = list(_SET_SCALE.finditer(commands))
            if len(found) < len(re.findall(r"(?:^X\W+|;\s*)SetScale", commands, re.I)):
                raise source.error("this SetScale is not understood. Save the waves again.", number)
            for command in found:
                _set_scale(source, command, latest, number)
    return waves


def _read_block(source: Source, lines: Iterator[tuple[int, str]], width: int, room: int) -> Array:
    """The rows between BEGIN and END."""
    values: list[float] = []
    for number, line in lines:
        if line.upper() == "END" and values:
            return np.reshape(values, (-1, width))
        if not line or (line.upper() == "BEGIN" and not values):
            continue
        cells = [cell.strip(',"') for cell in re.split(r"[\s;|]+", line)]
        if len(cells) != width:  # then commas set the cells apart, and mark no decimals
            cells = [cell.strip(' "') for cell in line.split(",")]
        try:
            row = [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            row = []
        if len(row) != width:
            raise source.error(f"{quote(line)} is not a row of {width} numbers. Mend it.", number)
        values += row
        limits.check_size(source.path, len(values), room, "values")
    raise source.error("a wave has no END, so the file looks cut off. Copy it again.")


def _set_scale(source: Source, command: re.Match[str], waves: dict[str, _Wave], line: int) -> None:
    flag, axis, *limits_, unit, targets = (part or "" for part in command.groups())
    try:
        first, second = map(float, limits_)
    except ValueError:
        raise source.error("SetScale needs two numbers. Save the waves again.", line) from None
    for quoted, bare in _NAME.findall(targets):
        if (wave := waves.get((quoted or bare).casefold())) is None:
            continue
        count, columns = wave.values.shape
        if axis.lower() == "x":
            # /P gives the step, /I the last point's place, and no flag the place after that.
            spans = {"I": max(count - 1, 1), "": count}
            step = second if flag.upper() == "P" else (second - first) / spans[flag.upper()]
            if not (1e-30 < step < 1e30 and abs(first) < 1e30):
                raise source.error("SetScale gives no step in time. Mend that line.", line)
            wave.scale = None if step == 1 and not unit else (step, first, unit)
        elif axis.lower() == "d" or (axis.lower() == "y" and columns == 1):
            wave.unit = usual_spelling(unit)
