"""The analog commands and digital outputs of an ABF file, rebuilt from its epoch tables.

pyabf draws the analog epochs. It does not read digital pulse trains, nor ABF1's holding levels and
trains, so those come from the header, at the offsets of Axon's file format.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from odesim.io import limits
from odesim.io.sweeps import Kind, Source
from odesim.recording import SignalLabel

ABF1_HEADER = 6144  # bytes; 2048 before version 1.6
_EPISODIC = 5
_FROM_EPOCHS, _FROM_FILE = 1, 2
_BITS = 8
HELD_PART = 64  # Clampex stays at the holding level for the first and last 64th of a sweep


class Protocol:
    """`dacs` and `bits` are the outputs in use, and `files` the stimulus files that they played."""

    def __init__(self, source: Source, abf: Any, regular: bool) -> None:
        self.abf = abf
        old = abf.abfVersion["major"] == 1
        self.analog = abf._headerV1 if old else abf._dacSection
        self.digital = abf._headerV1 if old else abf._protocolSection
        self.episodic = regular and abf.nOperationMode == _EPISODIC
        self.trains: dict[tuple[int, int], tuple[int, int]] = {}
        with open(source.path, "rb") as file:
            if old:
                self._read_abf1(file.read(ABF1_HEADER))
            else:
                self._read_abf2(file)
        modes = zip(self.analog.nWaveformEnable, self.analog.nWaveformSource, strict=True)
        self.modes = [mode if on and self.episodic else 0 for on, mode in modes]
        self.dacs = [dac for dac, mode in enumerate(self.modes) if mode]
        if self.channels[0].name.strip("\0") and 0 not in self.dacs:
            self.dacs.insert(0, 0)  # the holding level
        self.files = {dac: self.paths[dac] for dac in self.dacs if self.modes[dac] == _FROM_FILE}
        used = 0
        for steady, train in self.patterns.values() if self.episodic else ():
            used |= steady | train
        self.bits = [b for b in range(_BITS) if used >> b & 1 and self.digital.nDigitalEnable]
        alternating = any(
            getattr(self.digital, f"nAlternate{kind}OutputState", 0) for kind in ("DAC", "Digital")
        )
        if self.episodic and (
            alternating or any(abf.userListEnable if old else abf.userListParamToVary)
        ):
            source.note(
                "The protocol has a user list or alternating outputs, which are not rebuilt. Take "
                "the input from a recorded channel, read.stimulus or read.pulses."
            )
            self.dacs, self.bits, self.files = [], [], {}
        self.tables: dict[int, Any] = {}
        self.bytes_per_sample = 8 * sum(bool(self.modes[d]) for d in self.dacs) + len(self.bits)

    def _read_abf1(self, header: bytes) -> None:
        abf = self.abf
        abf.holdingCommand = list(struct.unpack_from("<4f", header, 1394))
        self.channels = [
            SignalLabel(*pair) for pair in zip(abf.dacNames, abf.dacUnits, strict=True)
        ]
        self.paths = self.analog.sDACFilePath
        if abf.dataByteStart < ABF1_HEADER:  # samples lie where the tables would
            self.episodic, self.patterns, self.active_high = False, {}, True
            return
        periods, widths = (struct.unpack_from("<20i", header, at) for at in (2136, 2216))
        self.trains = {divmod(k, 10): (periods[k], widths[k]) for k in range(20)}
        *trains, logic = struct.unpack_from("<11h", header, 2668)
        self.patterns = dict(enumerate(zip(self.digital.nDigitalValue, trains, strict=True)))
        self.active_high = bool(logic)

    def _read_abf2(self, file: Any) -> None:
        strings, section = self.abf._stringsSection._indexedStrings, self.abf._epochSection
        pairs = zip(
            self.analog.lDACChannelNameIndex, self.analog.lDACChannelUnitsIndex, strict=True
        )
        self.channels = [SignalLabel(strings[name], strings[unit]) for name, unit in pairs]
        self.paths = [strings[i] if i < len(strings) else "" for i in self.analog.lDACFilePathIndex]
        self.patterns = {}
        for entry in range(section._entryCount):
            file.seek(section._byteStart + entry * section._entrySize)
            epoch, steady, train = struct.unpack("<3h", file.read(6))
            self.patterns[epoch] = steady, train
        self.active_high = bool(self.digital.nDigitalTrainActiveLogic)

    def _table(self, dac: int) -> Any:
        from pyabf.waveform import EpochTable

        if dac not in self.tables:
            table = self.tables[dac] = EpochTable(self.abf, dac)
            for epoch in table.epochs:
                if train := self.trains.get((dac, epoch.epochNumber)):
                    epoch.pulsePeriod, epoch.pulseWidth = train
            table.epochWaveformsBySweep = table.getEpochWaveformsBySweep(self.abf)
        return self.tables[dac]

    def outputs(
        self, sweep: int, count: int, played: dict[int, list[np.ndarray]]
    ) -> Iterator[tuple[SignalLabel, Kind, np.ndarray]]:
        for dac in self.dacs:
            holding = np.float64(self.abf.holdingCommand[dac])
            values: np.ndarray = np.broadcast_to(holding, count)  # a constant takes no memory
            if self.modes[dac] == _FROM_EPOCHS:
                epochs = self._table(dac).epochWaveformsBySweep[sweep]
                if not 0 <= min(epochs.p2s) <= max(epochs.p2s) <= min(limits.VALUES, 100 * count):
                    raise ValueError("its epochs do not fit its sweeps")
                epochs.p2s[-1] = max(epochs.p2s)  # the last epoch may run past the sweep's end
                values = epochs.getWaveform()[:count]
            elif self.modes[dac] == _FROM_FILE:
                if dac not in played:
                    continue
                fixed = self.analog.lDACFileEpisodeNum[dac]  # 0 plays one after the other
                wave = played[dac][(fixed - 1 if fixed > 0 else sweep) % len(played[dac])][:count]
                scale, offset = self.analog.fDACFileScale[dac], self.analog.fDACFileOffset[dac]
                # The file's samples keep their places, so those under the holding periods are lost.
                values, held = values.copy(), count // HELD_PART
                end = min(len(wave), count - held)
                values[held:end] = wave[held:end] * scale + offset
            yield self.channels[dac], "command", values
        for bit in self.bits:
            yield SignalLabel(f"digital {bit}"), "digital", self._digital(bit, sweep, count)

    def _digital(self, bit: int, sweep: int, count: int) -> np.ndarray:
        values = np.full(count, self.digital.nDigitalHolding >> bit & 1, dtype=np.uint8)
        table = self._table(self.digital.nActiveDACChannel)
        edges = table.epochWaveformsBySweep[sweep]
        end = 0
        for epoch, begin, end in zip(table.epochs, edges.p1s[1:], edges.p2s[1:], strict=False):
            steady, train = self.patterns.get(epoch.epochNumber, (0, 0))
            stretch = values[begin:end]
            if train >> bit & 1 and epoch.pulsePeriod > 0:
                pulsing = np.arange(len(stretch)) % epoch.pulsePeriod < epoch.pulseWidth
                stretch[:] = pulsing == self.active_high
            else:
                stretch[:] = steady >> bit & 1
        if (
            self.digital.nDigitalInterEpisode and 0 < end <= count
        ):  # it keeps the last epoch's state
            values[end:] = values[end - 1]
            if sweep:
                values[: edges.p2s[0]] = values[end - 1]
        return values
