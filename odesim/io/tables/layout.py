"""From columns to sweeps: which column is time, and whether sweeps lie side by side or stacked."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from odesim.io import clock, limits, names
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep, list_choices, quote
from odesim.io.tables.blocks import find_blocks
from odesim.io.tables.columns import Column, Table
from odesim.io.tables.repeats import side_by_side
from odesim.io.units import conversion
from odesim.recording import SignalLabel

Rows = slice | np.ndarray
_ROW_NUMBERS = re.compile(r"|#|n|no\.?|nr|index|idx|row|samples?|points?|unnamed: 0", re.I)


def add_sweeps(source: Source, table: Table, settings: ReadSettings) -> None:
    """Arrange a table's columns as the sweeps of `source`."""
    masked = next((c for c in table.columns if _is_mask(c)), None)
    columns, lines = [column for column in table.columns if column is not masked], table.lines
    free = [column for column in columns if not _is_given(column, settings)] or columns
    label = _sweep_column(source, free, settings)
    times = _time_columns(source, [column for column in free if column is not label], settings)
    signals = [
        c for c in columns if c not in (*times, label) and _is_signal(source, c, bool(times))
    ]
    if all(np.isnan(column.values).all() for column in signals):
        raise source.error(
            "no column of numbers lies beside the time. Give time, input and output."
        )
    source.plain = len(times) == 1 and times[0].number < signals[0].number
    source.own_titles = source.plain and times[0].channel == SignalLabel("time", "ms")
    groups = side_by_side(source, [_named(column) for column in signals], settings)
    # An empty column stays only where it is one of several sweeps, which keeps their numbers.
    empty = np.all([[np.isnan(c.values).all() for c in group] for group in groups], axis=0)
    groups = [list(compress(group, ~empty)) for group in groups]
    if len(times) > 1 and len(times) != len(groups):
        _check_one_clock(source, times)
        times = times[:1]
    blocked = label is None and len(times) == 1
    for rows in find_blocks(source, table, times[0]) if blocked else _stacked(source, label, lines):
        for k, group in enumerate(groups):
            limits.check_size(source.path, len(source.sweeps) + 1, limits.SWEEPS, "sweeps")
            time = times[k % len(times)] if times else None
            source.sweeps.append(_sweep(source, time, group, masked, rows, lines, settings))


def _is_given(column: Column, settings: ReadSettings) -> bool:
    """Whether the user calls it the input or the output, which it then is whatever its name."""
    called = (column.number, column.channel.name or None)
    return any(key is not None and key in called for key in (settings.input, settings.output))


def _is_mask(column: Column) -> bool:
    if SignalLabel(column.channel.name.casefold(), column.channel.unit) != names.MASKED:
        return False
    return bool(np.isin(np.nan_to_num(column.values), (0, 1)).all())


def _named(column: Column) -> Column:
    name = column.channel.name or f"column {column.number}"
    return replace(column, channel=SignalLabel(name, column.channel.unit))


def _chosen(source: Source, columns: list[Column], key: str, wanted: str | int) -> list[Column]:
    choices = [(column.number, column.channel) for column in columns]
    if found := names.matches(wanted, choices):
        return [columns[place] for place in found]
    raise source.error(
        f"no column is {quote(str(wanted))}. Set read.{key} to one of {list_choices(choices)}."
    )


def _sweep_column(source: Source, columns: list[Column], settings: ReadSettings) -> Column | None:
    if settings.sweep_column is not None:
        return _chosen(source, columns, "sweep_column", settings.sweep_column)[0]
    found = [c for c in columns if names.is_sweep_label(c.channel) and _holds_labels(c)]
    varying = [c for c in found if len(np.unique(_labels(c))) > 1]
    if len(varying) > 1:
        choices = list_choices([(c.number, c.channel) for c in varying])
        source.ask(f"several columns could number the sweeps: {choices}. Set read.sweep_column.")
    return next(iter(varying or found), None)


def _holds_labels(column: Column) -> bool:
    """A column named "trace" may as well be the signal."""
    values = column.values[np.isfinite(column.values)]
    return bool((values == values.round()).all()) and "trace" not in names.words(
        column.channel.name if np.count_nonzero(np.diff(values)) > len(values) / 4 else ""
    )


def _labels(column: Column) -> np.ndarray:
    if column.codes is None:
        return column.values
    return np.where(column.codes > 0, -0.5 - column.codes, column.values)


def _stacked(source: Source, label: Column | None, lines: np.ndarray | None) -> Iterator[Rows]:
    """The rows of each sweep, in the order of their first rows."""
    if label is None or np.isnan(keys := _labels(label)).all():
        yield slice(None)
        return
    # A spreadsheet gives the label of merged cells in their first row only.
    keys = keys[np.maximum.accumulate(np.where(np.isnan(keys), 0, np.arange(len(keys))))]
    if np.isnan(keys[0]):
        line = None if lines is None else int(lines[0])
        raise source.error("the row belongs to no sweep. Fill in the sweep column.", line)
    order = np.argsort(keys, kind="stable")
    edges = np.flatnonzero(keys[order][1:] != keys[order][:-1]) + 1
    limits.check_size(source.path, len(edges) + 1, limits.SWEEPS, "sweeps")
    yield from sorted(np.split(order, edges), key=lambda rows: rows[0])


def _time_columns(source: Source, columns: list[Column], settings: ReadSettings) -> list[Column]:
    if settings.time is not None:
        return _chosen(source, columns, "time", settings.time)
    titled = [c for c in columns if names.is_time(c.channel)]
    timed = [c for c in columns if conversion(_time_unit(c), "ms") and _rises(c)]
    if found := [c for c in titled if _rises(c)]:
        return found
    letters = ask_about_letters(source, titled, settings)
    if found := timed or [c for c in titled if c not in letters][:1]:
        return found
    if settings.dt is not None:
        return []
    rising = [c for c in columns if _rises(c) and _is_even(c)]
    rising = [c for c in rising if not _counts_rows(c)] or [c for c in rising if not c.channel.name]
    if not rising or (len(columns) < 2 and settings.input is None and settings.output is None):
        return []
    if len(rising) > 1 and rising[0] is not columns[0]:
        choices = list_choices([(c.number, c.channel) for c in rising])
        source.ask(f"several columns could be the time: {choices}. Set read.time.")
    source.note(f"No column is named as time, so column {rising[0].number} is read as time.")
    return rising[:1]


def ask_about_letters(
    source: Source, columns: list[Column], settings: ReadSettings
) -> list[Column]:
    """Of columns that do not rise, those named just T, which may be a trace or a temperature."""
    letters = [column for column in columns if column.channel in map(SignalLabel, "tT")]
    if letters and settings.output is None:
        source.ask(
            f"{quote(letters[0].channel.name)} is named like a time, but does not rise. Set "
            "read.output to the response, which it may be, or read.time to the time."
        )
    return letters


def _time_unit(column: Column) -> str:
    bare = conversion(column.channel.name, "ms") is not None  # a title such as "seconds"
    return column.channel.unit or (column.channel.name if bare else "")


def _steps(column: Column) -> np.ndarray:
    head = column.values[:1000]
    return np.diff(head[np.abs(head) < 1e30])


def _rises(column: Column) -> bool:
    steps = _steps(column)
    return bool(np.count_nonzero(steps > 0) > 2 * np.count_nonzero(steps < 0))


def _is_even(column: Column) -> bool:
    """Roughly, so that a damaged time column is still found, and then refused at its line."""
    steps = _steps(column)
    usual = np.median(steps)
    return bool(usual > 0 and np.mean(np.abs(steps - usual) <= 0.55 * usual) > 0.9)


def _counts_rows(column: Column) -> bool:
    titled = _ROW_NUMBERS.fullmatch(column.channel.name) and not column.channel.unit
    head = column.values[:1000]
    head = head[np.abs(head) < 1e30]
    # The count begins again with each block.
    counts = (np.diff(head) == 1) | (head[1:] == head[:1]) & (np.diff(head) < -1)
    return bool(titled and column.values[0] in (0, 1) and counts.all())


def _is_signal(source: Source, column: Column, timed: bool) -> bool:
    numbers = np.count_nonzero(~np.isnan(column.values))
    if column.codes is not None and np.count_nonzero(column.codes) > numbers:
        if numbers or re.search(r"\d", column.words[0]):  # remarks go without saying
            source.note(
                f"Column {column.number} {quote(column.channel.name)} is left out, because it "
                f"holds text such as {quote(column.words[0])}."
            )
        return False
    first = column.number == 1 and (timed or bool(column.channel.name))
    return bool(numbers or column.channel.name) and not (first and _counts_rows(column))


def _check_one_clock(source: Source, times: list[Column]) -> None:
    """Several time columns that are not one for each sweep have to agree."""
    first, *others = (c.values * (conversion(_time_unit(c), "ms") or 1) for c in times)
    if not all(np.allclose(first, other, rtol=1e-6, atol=0, equal_nan=True) for other in others):
        choices = list_choices([(c.number, c.channel) for c in times])
        source.ask(f"the time columns {choices} differ. Set read.time to the one that counts.")


def _sweep(
    source: Source,
    time: Column | None,
    group: list[Column],
    masked: Column | None,
    rows: Rows,
    lines: np.ndarray | None,
    settings: ReadSettings,
) -> Sweep:
    if time is None:
        dt, start = clock.given_step(source, settings), 0.0
    else:
        rows = _without_tail(source, time, group, rows, lines)
    lines = None if lines is None else lines[rows]
    if time is not None:
        stamps = time.values[rows]
        if (bad := ~np.isfinite(stamps)).any():
            at, word = time.first_word(rows) or (int(bad.argmax()), "")
            raise source.error(
                f"the time {quote(word) + ' ' if word else ''}is not a number. Mend it, or set "
                "read.time to another column.",
                None if lines is None else int(lines[at]),
            )
        dt, start = clock.read_clock(source, stamps, _time_unit(time), settings, lines)
    signals = [Signal(c.channel, c.values[rows], c.number, word=c.first_word(rows)) for c in group]
    hidden = masked.values[rows] == 1 if masked else np.zeros(0, dtype=bool)
    edges = start + dt * np.flatnonzero(np.diff(hidden, prepend=False, append=False))
    return Sweep(signals, dt, start, lines, tuple(zip(edges[::2], edges[1::2], strict=True)))


def _without_tail(
    source: Source, time: Column, group: list[Column], rows: Rows, lines: np.ndarray | None
) -> Rows:
    """Drop last rows that have no time: a footer, or the end of a sweep that is too short."""
    stamps = time.values[rows]
    timed = ~np.isnan(stamps) & (stamps != 0)
    if timed[-1] or not timed.any():
        return rows
    end = len(stamps) - int(timed[::-1].argmax())
    end += bool(stamps[end - 1] < 0 and stamps[end] == 0)  # time may run up to zero
    own = [c for c in group if np.nan_to_num(c.values[rows][end:]).any()]
    # An input that several sweeps share goes on after the shortest has ended.
    if end == len(stamps) or any(not names.is_input(c.channel) for c in own):
        return rows
    where = f"sample {end + 1}" if lines is None else f"line {lines[rows][end]}"
    source.note(f"{source.path.name}: the padding or text from {where} on is left out.")
    return slice(rows.start, (rows.start or 0) + end) if isinstance(rows, slice) else rows[:end]
