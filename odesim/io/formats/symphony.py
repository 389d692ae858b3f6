"""Symphony 2 files, through h5py. Each epoch is a sweep, and each block of epochs a series."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from odesim.io import limits, names
from odesim.io.amplifier import read_amplifier
from odesim.io.choices import chosen_series
from odesim.io.clock import resample_held
from odesim.io.formats.hdf5 import check_hdf5, text_of
from odesim.io.formats.waves import on_one_clock
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep, quote
from odesim.io.tables.columns import Column
from odesim.recording import Amplifier, Array, SignalLabel

_START = "startTimeDotNetDateTimeOffsetTicks"
_TICKS_IN_A_MS = 10_000
_BUILT_IN = "symphonyui.builtin.stimuli."
_UUID = 37  # characters with which each name ends, its hyphen included


def is_symphony(file: Any) -> bool:
    """Whether an open HDF5 file is one of Symphony 2's."""
    return any(name.startswith("experiment-") for name in file)


def load(source: Source, settings: ReadSettings) -> None:
    import h5py

    source.format = "Symphony"
    with h5py.File(source.path, "r") as file:
        check_hdf5(source, file, sized=False)
        experiments = [file[name] for name in file if name.startswith("experiment-")]
        blocks = [found for parent in experiments for found in _blocks(source, parent, 0)]
        blocks.sort(key=lambda found: found[0].attrs[_START])
        if not blocks:
            raise source.error("it holds no epoch. Give a file with recordings.")
        titles = [text_of(block.attrs["protocolID"]).rpartition(".")[2] for block, _ in blocks]
        kinds = {(cell, _devices(block)) for block, cell in blocks}
        size = 0
        for place in chosen_series(source, titles, settings, alike=len(kinds) == 1):
            block, cell = blocks[place]
            for index, epoch in enumerate(_epochs(block)):
                limits.check_size(source.path, len(source.sweeps) + 1, limits.SWEEPS, "sweeps")
                samples = max(response["data"].size for response in epoch["responses"].values())
                size += 8 * samples * (len(epoch["responses"]) + len(epoch["stimuli"]))
                limits.check_loaded(source.path, size, "Pick fewer series with read.series")
                began = int(epoch.attrs[_START] - blocks[0][0].attrs[_START]) / _TICKS_IN_A_MS
                sweep = _sweep(source, epoch, settings)
                # Protocols that are only viewed, and not stored, may run between two blocks.
                source.sweeps.append(replace(sweep, began=began, timed=index > 0, electrode=cell))


def _blocks(source: Source, parent: Any, depth: int) -> Iterator[tuple[Any, str]]:
    """Each block that holds a recording, with the identifier of its cell."""
    limits.check_size(source.path, depth, limits.NESTING, "levels of epoch groups")
    for group in parent["epochGroups"].values():
        cell = text_of(group["source"].attrs["uuid"])
        yield from ((block, cell) for block in group["epochBlocks"].values() if _epochs(block))
        yield from _blocks(source, group, depth + 1)


def _epochs(block: Any) -> list[Any]:
    recorded = [epoch for epoch in block["epochs"].values() if len(epoch["responses"])]
    return sorted(recorded, key=lambda epoch: epoch.attrs[_START])


def _devices(block: Any) -> tuple[str, ...]:
    epoch = _epochs(block)[0]
    return tuple(f"{part} {n[:-_UUID]}" for part in ("responses", "stimuli") for n in epoch[part])


def _sweep(source: Source, epoch: Any, settings: ReadSettings) -> Sweep:
    waves: list[Column] = []
    amplifiers = []
    for name, response in epoch["responses"].items():
        channel, values = _measurements(name[:-_UUID], response["data"][()])
        waves.append(Column(channel, len(waves) + 1, values, clock=(_step(response), 0.0)))
        amplifiers.append(_amplifier(response, channel))
    sweep = on_one_clock(source, waves, settings)
    signals = [replace(s, amplifier=amplifiers[s.number - 1]) for s in sweep.signals]
    for name, stimulus in epoch["stimuli"].items():
        device = name[:-_UUID]
        called = f"{device} command" if any(w.channel.name == device for w in waves) else device
        parameters = stimulus["parameters"].attrs if "parameters" in stimulus else {}
        generator = text_of(stimulus.attrs["stimulusID"])
        played: Array | None
        if "data" in stimulus:
            channel, played = _measurements(called, stimulus["data"][()])
        elif (played := _generated(generator, parameters, _step(stimulus))) is not None:
            channel = SignalLabel(called, _unit(parameters["units"]))
        else:
            # The other stimuli of the epoch must not pass for the whole input.
            if not (settings.input or settings.stimulus or settings.pulses):
                source.ask(
                    f"the stimulus of {quote(device)} is from {quote(generator.rpartition('.')[2])}"
                    ", which is not rebuilt. Set read.input, read.stimulus or read.pulses."
                )
            continue
        values = resample_held(played, _step(stimulus), 0.0, sweep.dt, len(sweep))
        signals.append(Signal(channel, values, len(signals) + 1, "command"))
    return replace(sweep, signals=signals)


def _step(node: Any) -> float:
    return 1000 / float(node.attrs["sampleRate"])


def _unit(stored: Any) -> str:
    return text_of(stored).replace("_unitless_", "")


def _measurements(name: str, data: np.ndarray) -> tuple[SignalLabel, Array]:
    if len(units := np.unique(data["units"])) > 1:
        raise NotImplementedError(f"the unit of {name} changes within an epoch")
    return SignalLabel(name, _unit(units[0]) if len(units) else ""), data["quantity"].astype(float)


def _amplifier(response: Any, channel: SignalLabel) -> Amplifier | None:
    """What a MultiClamp telegraphed. The capacitance is in farads."""
    node = response.get(f"dataConfigurationSpans/span_0/{channel.name}")
    told = {} if node is None else node.attrs
    farads = told.get("MembraneCapacitance", 0.0) if names.quantity(channel) == "current" else 0.0
    return read_amplifier(told.get("LPFCutoff"), None, 1e12 * farads)


def _generated(generator: str, given: Mapping[str, Any], dt: float) -> Array | None:
    """The samples of one of Symphony's own generators, or None for any other."""

    def samples(ms: float) -> int:
        limits.check_size("A Symphony stimulus", ms / dt, limits.VALUES, "values")
        return int(ms / dt + 0.5)  # MATLAB rounds halves up

    kind = generator.removeprefix(_BUILT_IN).removesuffix("Generator")
    if kind == "DirectCurrent":
        return np.full(max(samples(1000 * given["time"]), 1), float(given["offset"]))
    if kind in ("Pulse", "RepeatingPulse"):
        middle = np.full(samples(given["stimTime"]), float(given["amplitude"]))
    elif kind == "Ramp":
        middle = np.linspace(0, given["amplitude"], samples(given["stimTime"]))
    elif kind in ("Sine", "Square"):
        turns = dt * np.arange(samples(given["stimTime"])) / given["period"]
        wave = np.sin(2 * np.pi * turns + given.get("phase", 0.0))
        middle = given["amplitude"] * (wave if kind == "Sine" else np.sign(wave))
    elif kind == "PulseTrain":
        limits.check_size("A Symphony stimulus", given["numPulses"], 100_000, "pulses")
        pulses = np.arange(int(given["numPulses"]))
        widths, gaps, heights = (
            given[key] + pulses * given.get(f"{key}Increment", 0.0)
            for key in ("pulseTime", "intervalTime", "amplitude")
        )
        samples(widths.sum() + gaps.sum())
        lengths = [samples(ms) for ms in np.column_stack([widths, gaps]).ravel()[:-1]]
        middle = np.repeat(np.column_stack([heights, 0 * heights]).ravel()[:-1], lengths)
    else:
        return None
    return np.pad(middle, (samples(given["preTime"]), samples(given["tailTime"]))) + given["mean"]
