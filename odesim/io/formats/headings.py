"""What the headings of a text export say of its sweeps: their series, and when each began."""

import re
from dataclasses import replace

import numpy as np

from odesim.io.choices import chosen_series
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source
from odesim.io.tables.cells import Dialect
from odesim.io.tables.columns import Table

_PATCHMASTER = re.compile(r"Sweep[_ ](\d+_\d+)_\d+,?")


def apply_headings(source: Source, table: Table, settings: ReadSettings) -> None:
    """Complete the sweeps of an ATF file or of PatchMaster's ASCII. Others stay as they are."""
    headings = [cells for cells in table.headings.values() if cells]
    for cells in headings:
        if cells[0].startswith("SweepStartTimesMS="):
            stamps = re.findall(r"[^,;|\s]+", " ".join(cells).partition("=")[2])
            if len(stamps) == 2 * len(source.sweeps) and "." not in "".join(stamps):
                stamps = [f"{a}.{b}" for a, b in zip(stamps[::2], stamps[1::2], strict=True)]
            _set_times(source, _numbers(stamps))
    marks = [(m[1], cells) for cells in headings if (m := _PATCHMASTER.fullmatch(cells[0]))]
    if len(marks) != len(source.sweeps):
        return
    _set_times(source, 1000 * _numbers(["".join(cells[1:2]) or "-" for _, cells in marks]))
    series = list(dict.fromkeys(name for name, _ in marks))
    sweeps = []
    for place in chosen_series(source, [f"Series_{name}" for name in series], settings):
        own = [s for s, mark in zip(source.sweeps, marks, strict=True) if mark[0] == series[place]]
        sweeps += [replace(own[0], timed=False), *own[1:]]  # other series may lie before it
    source.sweeps = sweeps


def _numbers(cells: list[str]) -> np.ndarray:
    number = Dialect(";").number
    return np.array([number(cell.replace(",", ".")) for cell in cells if cell], dtype=np.float64)


def _set_times(source: Source, starts: np.ndarray) -> None:
    if len(starts) == len(source.sweeps) > 1 and (np.diff(starts) > 0).all():
        pairs = zip(source.sweeps, starts.tolist(), strict=True)
        source.sweeps = [replace(sweep, began=began) for sweep, began in pairs]
