"""The one reader behind every `data=`."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from odesim.errors import InputError
from odesim.io.files import Data, PathLike, find_files
from odesim.io.settings import ReadSettings
from odesim.io.units import conversion, parse_title
from odesim.recording import Array, Channel, Recording, Stimulus


def _table(path: Path, width: int) -> tuple[list[Channel], Array, float, float]:
    try:
        with open(path, encoding="utf-8-sig") as file:
            channels = [parse_title(title) for title in next(csv.reader(file), [])]
            values = np.loadtxt(file, delimiter=",", ndmin=2)
    except ValueError as error:
        raise InputError(f"{path}: {error} Give a CSV file of time, input and output.") from None
    if len(values) < 2 or not width <= values.shape[1] == len(channels):
        raise InputError(f"{path} is too small. Give columns of time, input and output.")
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(f"{path}, line {bad.argmax() + 2}: not a number. Mend that line.")
    time = values[:, 0] * (conversion(channels[0].unit, "ms") or 1)
    return channels, values, float(f"{(time[-1] - time[0]) / (len(time) - 1):.12g}"), time[0]


def read_stimulus(path: PathLike, settings: ReadSettings | None = None) -> Stimulus:
    """The stimulus in a file of time and input, or the input of a recording."""
    channels, values, dt, start = _table(find_files(path)[0], 2)
    return Stimulus(values[:, 1], dt, float(start), channels[1])


def read_recordings(data: Data, settings: ReadSettings | None = None) -> list[Recording]:
    """Every sweep in a file, folder, glob or list of those, in the units of the first."""
    recordings = []
    for path in find_files(data):
        channels, values, dt, start = _table(path, 3)
        stimulus = Stimulus(values[:, 1], dt, float(start), channels[1])
        mask = np.ones(len(values), dtype=bool)
        for begin, end in (settings or ReadSettings()).mask:
            mask &= (stimulus.time < begin) | (stimulus.time >= end)
        counted = None if mask.all() else mask
        recordings.append(Recording(stimulus, values[:, 2], channels[2], counted, name=path.name))
    return recordings


def inspect_recordings(data: Data, settings: ReadSettings | None = None) -> dict[str, Any]:
    """What the reader understands of these files, as plain values for JSON."""

    def describe(channel: Channel, values: Array) -> dict[str, Any]:
        figures = {"min": values.min(), "max": values.max(), "mean": values.mean()}
        return vars(channel) | {key: float(value) for key, value in figures.items()}

    return {
        "recordings": [
            {
                "name": r.name,
                "samples": len(r),
                "dt_ms": r.stimulus.dt,
                "input": describe(r.stimulus.channel, r.stimulus.input),
                "output": describe(r.channel, r.output),
            }
            for r in read_recordings(data, settings)
        ]
    }
