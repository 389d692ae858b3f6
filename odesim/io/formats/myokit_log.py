"""Myokit's binary logs, through Myokit. Its CSV logs are tables like any other."""

import zipfile

import numpy as np

from odesim.io import limits
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Source
from odesim.io.tables.columns import Column, Table
from odesim.io.tables.layout import add_sweeps
from odesim.io.units import dimension
from odesim.recording import SignalLabel


def load(source: Source, settings: ReadSettings) -> None:
    import myokit

    source.format = "Myokit log"
    with zipfile.ZipFile(source.path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_size(source.path, unpacked, 8 * limits.VALUES, "bytes when unpacked")
    log = myokit.DataLog.load(str(source.path))
    limits.check_size(source.path, len(log), limits.COLUMNS, "columns")
    columns: list[Column] = []
    for key in sorted(log, key=lambda key: key != log.time_key()):
        meta = log.cmeta[key]
        unit = str(meta["unit"]).strip("[]") if "unit" in meta else ""
        channel = SignalLabel(
            "time" if key == log.time_key() else key, unit * bool(dimension(unit))
        )
        columns.append(Column(channel, len(columns) + 1, np.array(log[key], dtype=np.float64)))
    add_sweeps(source, Table(columns), settings)
