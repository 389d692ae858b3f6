"""What an ABF header says of the amplifier, and of the time at which each sweep began.

The fields have the names of Axon's own header. pyabf reads only some of them from ABF1, so those
come from their offsets. Its `sweepTimesSec` is not used: where the protocol states no interval, it
takes sweeps to follow each other without a pause, although the file holds their real times.
"""

import struct
from typing import Any

import numpy as np

from odesim.io.amplifier import plausible_filter, read_amplifier
from odesim.io.formats.protocol import ABF1_HEADER
from odesim.io.sweeps import Source
from odesim.io.units import dimension
from odesim.recording import Amplifier, SignalLabel

_BLOCK = 512
_EPISODIC = 5
_ABF1_FIELDS = {
    "fEpisodeStartToStart": ("<f", 178),
    "lRunsPerTrial": ("<i", 150),
    "fSignalLowpassFilter": ("<16f", 1178),
    "nSignalType": ("<h", 1410),
}


def _field(source: Source, abf: Any, section: str, name: str) -> Any:
    """A field of an ABF2 section, or the same of an ABF1 header."""
    if source.format != "ABF1":
        return getattr(getattr(abf, section), name)
    if name not in _ABF1_FIELDS:
        return getattr(abf._headerV1, name)
    layout, offset = _ABF1_FIELDS[name]
    with open(source.path, "rb") as file:
        values = struct.unpack_from(layout, file.read(2048), offset)
    return values if len(values) > 1 else values[0]


def amplifier_of(
    source: Source, abf: Any, index: int, channel: SignalLabel
) -> tuple[Amplifier | None, str]:
    """The amplifier behind the recorded channel `index`, from 0, and a remark on it or ""."""
    old = source.format == "ABF1"
    place = abf._headerV1.nADCSamplingSeq[index] if old else index  # ABF1 goes by the socket

    def field(name: str) -> Any:
        return _field(source, abf, "_adcSection", name)[place]

    # A short ABF1 header has samples where the telegraphs would be.
    telegraphed = not (old and abf.dataByteStart < ABF1_HEADER) and field("nTelegraphEnable") == 1
    corners = [field("fTelegraphFilter")] if telegraphed else []
    # Clampex stores a corner for the signal conditioner even where there is none.
    if _field(source, abf, "_protocolSection", "nSignalType"):
        corners.append(field("fSignalLowpassFilter"))
    corners = [corner for corner in corners if plausible_filter(corner)]
    # The rise times of Bessel filters in a row add in squares.
    corner = sum(hertz**-2 for hertz in corners) ** -0.5 if corners else None
    clamped = telegraphed and dimension(channel.unit) == "A"
    capacitance = field("fTelegraphMembraneCap") if clamped else None
    access = field("fTelegraphAccessResistance") if clamped and not old else 0.0
    remark = (
        f"The amplifier telegraphed an access resistance of {access:.3g} MΩ, but not how much of "
        "it was compensated. Set amplifier.series_mohm to what was left."
    )
    return read_amplifier(corner, None, capacitance), remark if 0.1 <= access <= 500 else ""


def sweep_starts(source: Source, abf: Any, count: int, dt: float) -> list[float | None]:
    """When each of `count` sweeps began, in ms, or None for each if the file does not say."""

    def field(name: str) -> Any:
        return _field(source, abf, "_protocolSection", name)

    if count < 2 or (abf.nOperationMode == _EPISODIC and field("lRunsPerTrial") > 1):
        return [None] * count  # each sweep is the mean of several runs, and has no one time
    if source.format != "ABF1" and any(
        abf._dacSection.nConditEnable + abf._dacSection.nLeakSubtractType
    ):
        return [None] * count  # conditioning or leak pulses fill the pauses, which are then no rest
    # The unit is in µs. Where it is 0, the array counts the samples of all channels together.
    tick = field("fSynchTimeUnit") / 1000 or dt / abf.channelCount
    # Single precision leaves a tick such as 2/3 µs inexact, by a whole sample within minutes.
    ticks_in_a_sample = dt / tick
    if 1 <= ticks_in_a_sample < 1e6 and np.isclose(ticks_in_a_sample, round(ticks_in_a_sample)):
        tick = dt / round(ticks_in_a_sample)
    starts = tick * np.array(_synch_array(source, abf), dtype=np.float64)
    if len(starts) == count and (np.diff(starts) > 0).all():
        return list(starts.tolist())
    interval = 1000 * float(f"{field('fEpisodeStartToStart'):.7g}")
    if abf.nOperationMode == _EPISODIC and 0 < interval < np.inf:
        return [interval * k for k in range(count)]
    return [None] * count


def _synch_array(source: Source, abf: Any) -> list[int]:
    """The start of each sweep in ticks, as the digitiser counted it."""
    if source.format != "ABF1":
        return [start % 2**32 for start in abf._synchArraySection.lStart]
    block, count = abf._headerV1.lSynchArrayPtr, abf._headerV1.lSynchArraySize
    if block <= 0 or count != abf.sweepCount:
        return []
    with open(source.path, "rb") as file:
        file.seek(block * _BLOCK)
        stored = file.read(8 * count)
    whole = stored[: len(stored) // 8 * 8]
    return [start for start, _length in struct.iter_unpack("<II", whole)]
