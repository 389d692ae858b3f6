"""Axon ABF1 and ABF2 files, through pyabf. The outputs that drove the cell are in `protocol`."""

import math
import struct
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from odesim.io import limits
from odesim.io.formats import text
from odesim.io.formats.axon_rig import amplifier_of, sweep_starts
from odesim.io.formats.protocol import ABF1_HEADER, Protocol
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep, quote
from odesim.recording import SignalLabel

_BLOCK = 512
_SECTIONS = range(76, 364, 16)  # where an ABF2 header gives block, entry size and count
_DATA_SECTION, _STRINGS_SECTION = 236, 220
_ENTRIES = 100_000


def load(source: Source, settings: ReadSettings, with_outputs: bool = True) -> None:
    with np.printoptions():  # importing pyabf changes how NumPy prints
        import pyabf

    _check_header(source)
    abf = pyabf.ABF(source.path, loadData=False)
    source.format = f"ABF{abf.abfVersion['major']}"
    if source.format == "ABF1":
        _mend_abf1(source, abf)
    # Loading by `setSweep` would rebuild every sweep's epochs for each sweep.
    with open(source.path, "rb") as file:
        abf._loadAndScaleData(file)
    if source.format == "ABF1":  # `dataRate` is cut to whole hertz
        interval = abf._headerV1.fADCSampleInterval * abf.channelCount
    else:
        interval = abf._protocolSection.fADCSequenceInterval
    dt = float(f"{interval / 1000:.7g}")
    channels = [
        SignalLabel(_clean(name) or f"IN {k}", _clean(unit))
        for k, (name, unit) in enumerate(zip(abf.adcNames, abf.adcUnits, strict=True))
    ]
    lengths = _lengths(abf)
    protocol = Protocol(source, abf, len(set(lengths)) == 1) if with_outputs else None
    played = {} if protocol is None else _played_files(source, protocol)
    rebuilt = protocol.bytes_per_sample if protocol else 0
    limits.check_loaded(source.path, abf.data.nbytes + rebuilt * sum(lengths))
    rigs = [amplifier_of(source, abf, k, channel) for k, channel in enumerate(channels)]
    starts = sweep_starts(source, abf, len(lengths), dt)
    for index, end in enumerate(np.cumsum(lengths)):
        data = abf.data[:, end - lengths[index] : end]
        signals = [
            Signal(c, data[k], k + 1, amplifier=rigs[k][0], remark=rigs[k][1])
            for k, c in enumerate(channels)
        ]
        for channel, kind, values in (
            protocol.outputs(index, lengths[index], played) if protocol else ()
        ):
            signals.append(
                Signal(
                    SignalLabel(_clean(channel.name), _clean(channel.unit)),
                    values,
                    len(signals) + 1,
                    kind,
                )
            )
        source.sweeps.append(Sweep(signals, dt, began=starts[index]))


def _clean(name: str) -> str:
    return name.split("\0")[0].strip(" ?")


def _mend_abf1(source: Source, abf: Any) -> None:
    """pyabf drops the µ of a unit, and takes samples behind a short header for gains."""
    with open(source.path, "rb") as file:
        text = file.read(2048).decode("latin-1")
    header = abf._headerV1
    used = header.nADCSamplingSeq[: abf.channelCount]
    abf.adcUnits = [text[602 + 8 * k :][:8] for k in used]
    abf.dacUnits = [text[1346 + 8 * k :][:8] for k in range(4)]
    if abf.dataByteStart < ABF1_HEADER:
        gains = header.fInstrumentScaleFactor, header.fSignalGain, header.fADCProgrammableGain
        step = header.fADCRange / header.lADCResolution
        abf._dataGain = [step / math.prod(gain[k] for gain in gains) for k in used]


def _check_header(source: Source) -> None:
    """pyabf trusts each count in the header, and reads a short file without a word."""
    size = source.path.stat().st_size
    with open(source.path, "rb") as file:
        header = file.read(_BLOCK)
    if header.startswith(b"ABF2"):
        (sweeps,) = struct.unpack_from("<I", header, 12)
        sections = {at: struct.unpack_from("<IIq", header, at) for at in _SECTIONS}
        block, width, count = sections[_STRINGS_SECTION]
        if width * count > 10 * _ENTRIES * 10 or count > _ENTRIES:
            raise ValueError("its header is impossible")
        sections[_STRINGS_SECTION] = block, width, 1  # its size is that of all strings together
        data = sections.pop(_DATA_SECTION)
    else:
        values, _, sweeps = struct.unpack_from("<ihi", header, 10)
        block, tag_block, tags = struct.unpack_from("<iii", header, 40)
        data, sections = (block, 2, values), {0: (tag_block, 64, tags)}
    if not header.startswith(b"ABF") or any(not 0 <= s[2] <= _ENTRIES for s in sections.values()):
        raise ValueError("its header is impossible")
    needed = max(
        block * _BLOCK + width * count for block, width, count in (data, *sections.values())
    )
    if needed > size or data[2] < 0:
        raise source.cut_off(size, needed)
    limits.check_loaded(source.path, 4 * data[2])  # pyabf holds single precision
    gap_free = header.startswith(b"ABF ") and header[8] == 3  # its "sweeps" are blocks on the disk
    limits.check_size(source.path, sweeps, _ENTRIES if gap_free else limits.SWEEPS, "sweeps")


def _lengths(abf: Any) -> list[int]:
    """Sweeps that events triggered can differ in length."""
    stored = getattr(getattr(abf, "_synchArraySection", None), "lLength", [])
    if abf.sweepCount > 1 and len(set(stored)) > 1:
        if min(stored) <= 0 or sum(stored) > abf.data.size:
            raise ValueError("its sweeps are longer than its data")
        return [length // abf.channelCount for length in stored]
    return [abf.sweepPointCount] * abf.sweepCount


def _played_files(source: Source, protocol: Protocol) -> dict[int, list[np.ndarray]]:
    """The sweeps of each stimulus file that a command played, if it lies beside the recording."""
    played = {}
    for dac, stored in protocol.files.items():
        other = Source(source.path.with_name(PureWindowsPath(_clean(stored)).name or "?"))
        if not other.path.is_file():
            source.note(
                f"A command was played from {quote(other.path.name)}, which is missing. Put that "
                "file beside the recording, so that the protocol's scale, offset and holding "
                "periods apply to it, or set read.stimulus to the command as it was played."
            )
            continue
        if other.path.suffix.lower() == ".abf":
            load(other, ReadSettings(), with_outputs=False)
        else:
            text.load(other, ReadSettings())
        played[dac] = [sweep.signals[0].values for sweep in other.sweeps]
        source.played.append(other.path)
        source.note(f"A command is read from the first signal of {quote(other.path.name)}.")
    return played
