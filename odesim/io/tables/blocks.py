"""Sweeps that follow each other down a table, each with a time of its own."""

from itertools import pairwise

import numpy as np

from odesim.io import limits
from odesim.io.sweeps import Source
from odesim.io.tables.columns import Column, Table

_SHORTEST = 8  # samples; time that returns sooner is more likely a pasted or a sorted column


def find_blocks(source: Source, table: Table, time: Column) -> list[slice]:
    """The rows of each block. A heading begins one, and so does a return to the first time.

    Any other step back in time is left in its block, where it is refused with its line.
    """
    stamps, lines = time.values, table.lines
    with np.errstate(invalid="ignore"):
        steps = np.diff(stamps)
    back = np.flatnonzero(steps < 0) + 1
    starts = back[stamps[back] == stamps[0]]
    if lines is None or not (lines[starts] - lines[starts - 1] > 1).all():
        starts = starts if _are_sweeps(table, starts) else starts[:0]
    if lines is not None and table.headings:
        headed = np.searchsorted(lines, list(table.headings))
        headed = headed[(headed > 0) & (headed < len(lines))]
        # Titles that are repeated on each page interrupt nothing.
        usual = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0.0
        starts = np.union1d(starts, headed[~np.isclose(steps[headed - 1], usual, 0.5, 0)])
    if not len(starts):
        return [slice(None)]
    limits.check_size(source.path, len(starts) + 1, limits.SWEEPS, "sweeps")
    source.note(f"The table holds {len(starts) + 1} blocks of rows, which are read as sweeps.")
    edges = [0, *starts.tolist(), len(stamps)]
    return [slice(*pair) for pair in pairwise(edges)]


def _are_sweeps(table: Table, starts: np.ndarray) -> bool:
    """Whether blocks with nothing between them are of one length, and have no label to ask about.

    A column that only numbers them may say that they are different cells.
    """
    length = len(table.columns[0].values) // (len(starts) + 1)
    ends = np.r_[starts, len(table.columns[0].values)]
    if length < _SHORTEST or (np.diff(ends, prepend=0) != length).any():
        return False
    for column in table.columns:
        rows = (column.values if column.codes is None else column.codes).reshape(-1, length)
        if (rows == rows[:, :1]).all() and rows[0, 0] >= 0 and (np.diff(rows[:, 0]) == 1).all():
            return False
    return True
