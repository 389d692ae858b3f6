"""Plain CSV out: a header, then numbers that read back exactly."""

import csv
import io
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from odesim.errors import InputError
from odesim.io.durable import write_atomically
from odesim.io.files import PathLike
from odesim.io.names import MASKED
from odesim.io.units import as_text, format_title
from odesim.recording import Array, Recording, SignalLabel, Stimulus

Title = str | SignalLabel
_ROWS_AT_ONCE = 65_536  # Python's numbers take ten times the memory of an array's


def write_table(
    path: PathLike, columns: Mapping[str, ArrayLike] | Iterable[tuple[Title, ArrayLike]]
) -> None:
    """Write columns of numbers or text, given as a mapping or as (title, values) pairs.

    A `SignalLabel` as a title is written as "name (unit)". Text never becomes a formula.
    """
    pairs = list(columns.items() if isinstance(columns, Mapping) else columns)
    arrays = [np.asarray(values) for _, values in pairs]
    if not arrays or any(a.ndim != 1 or len(a) != len(arrays[0]) for a in arrays):
        raise InputError(f"The columns for {path} do not form a table. Give them equal lengths.")
    text = io.StringIO()
    rows = csv.writer(text, lineterminator="\n")
    titles = [as_text(t if isinstance(t, str) else format_title(t)) for t, _ in pairs]
    # Unquoted, a spreadsheet that splits at semicolons or tabs would find new cells in a name.
    risky = any(mark in title for title in titles for mark in ";\t\r")
    quoting = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
    csv.writer(text, lineterminator="\n", quoting=quoting).writerow(titles)  # type: ignore[arg-type]
    for first in range(0, len(arrays[0]), _ROWS_AT_ONCE):
        rows.writerows(
            zip(*(_cells(a[first : first + _ROWS_AT_ONCE]) for a in arrays), strict=True)
        )
    write_atomically(path, text.getvalue())


def write_stimulus(path: PathLike, stimulus: Stimulus) -> None:
    """Write two columns: time in ms, and input."""
    write_table(path, _stimulus_columns(stimulus))


def write_recording(path: PathLike, recording: Recording) -> None:
    """Write three columns: time in ms, input and output. Repeats are not stored.

    If some samples do not count, a fourth column, "masked", is 1 at those.
    """
    output = _columns(recording.channel, recording.output)
    if not recording.counted.all():
        output.append((MASKED, np.where(recording.counted, 0, 1)))
    write_table(path, [*_stimulus_columns(recording.stimulus), *output])


def _cells(values: np.ndarray) -> list[object]:
    if values.dtype.kind in "fiub":
        return values.tolist()
    return [as_text(cell) if isinstance(cell, str) else cell for cell in values.tolist()]


def _stimulus_columns(stimulus: Stimulus) -> list[tuple[Title, Array]]:
    time = stimulus.time
    if round(stimulus.dt, 9) == stimulus.dt and round(stimulus.start, 9) == stimulus.start:
        time = time.round(9) + 0.0  # 0.3, not 0.30000000000000004, and no -0.0
    return [("time_ms", time), *_columns(stimulus.channel, stimulus.input)]


def _columns(channel: SignalLabel, values: Array) -> list[tuple[Title, Array]]:
    if values.ndim == 1:
        return [(channel, values)]
    return [
        (SignalLabel(f"{channel.name} {number}", channel.unit), column)
        for number, column in enumerate(values.T, start=1)
    ]
