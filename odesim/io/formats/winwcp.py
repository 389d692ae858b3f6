"""WinWCP files, through Myokit. Each record is a sweep. The file does not hold its protocol."""

import io
import re
from typing import IO, Any

import numpy as np

from odesim.io import limits
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep
from odesim.io.units import usual_spelling
from odesim.recording import SignalLabel

_BLOCK = 512


def load(source: Source, settings: ReadSettings) -> None:
    source.format = "WinWCP"
    with open(source.path, "rb") as file:
        head = file.read(64 * _BLOCK).split(b"\0")[0].decode("cp1252", "replace")
    fields = {key: value.strip() for key, value in re.findall(r"(?m)^(\w+)=(.*)$", head)}
    _check_header(source, fields)
    dt = float(fields["DT"].replace(",", "."))
    wcp = _open(source, head, dt)
    channels = [
        SignalLabel(fields[f"YN{k}"] or f"channel {k + 1}", usual_spelling(fields[f"YU{k}"]))
        for k in range(wcp.channel_count())
    ]
    records = wcp._record_headers
    starts = [1000 * float(f"{record['rtime']:.7g}") for record in records]
    timed = bool((np.diff(starts) > 0).all())
    for rows, began in zip(wcp, starts, strict=True):
        signals = [Signal(c, np.asarray(rows[k]), k + 1) for k, c in enumerate(channels)]
        step = float(f"{1000 * dt:.7g}")
        source.sweeps.append(Sweep(signals, step, began=began if timed else None))
    for field, mark in (("status", "REJECTED"), ("type", "LEAK")):
        marked = [k for k, record in enumerate(records, start=1) if record[field] == mark]
        if marked := [k for k in marked if k in settings.sweeps or not settings.sweeps]:
            source.note(
                f"WinWCP marks the records {marked} as {mark}. They are read all the same; "
                "read.sweeps picks others."
            )


def _check_header(source: Source, fields: dict[str, str]) -> None:
    if float(fields["VER"].replace(",", ".")) != 9:
        raise NotImplementedError(f"version {fields['VER']}")
    records, blocks = int(fields["NR"]), int(fields["NBD"])
    limits.check_size(source.path, records, limits.SWEEPS, "sweeps")
    limits.check_size(source.path, int(fields["NC"]), 128, "channels")  # WinWCP's own limit
    limits.check_loaded(source.path, 2 * records * blocks * _BLOCK)
    needed = int(fields.get("NBH", 1024)) + records * (blocks + int(fields["NBA"])) * _BLOCK
    if needed > (size := source.path.stat().st_size):
        raise source.cut_off(size, needed)


def _open(source: Source, head: str, dt: float) -> Any:
    """Myokit's reading of the file, given a header in the spelling that it expects.

    It takes only ASCII, decimal points, units that it knows, and a step of whole µs.
    """
    from myokit.formats.wcp import WcpFile

    plain = re.sub(r"(?m)^(YG\d+=.*),", r"\1.", head)
    plain = re.sub(r"(?m)^DT=[^\r\n]*", f"DT={round(float(np.float32(dt)), 6):g}", plain)

    class Wcp(WcpFile):
        def _read(self, file: IO[bytes]) -> None:
            data = bytearray(file.read())
            size = max(len(head), len(plain))
            data[:size] = plain.encode("ascii", "replace").ljust(size, b"\0")
            super()._read(io.BytesIO(data))

        def _unit(self, text: str) -> str:
            return text

    return Wcp(source.path)
