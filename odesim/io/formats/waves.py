"""Sweeps from channels that each bring their own clock."""

import re
from dataclasses import replace

import numpy as np

from odesim.io import clock, limits, names
from odesim.io.choices import chosen_series
from odesim.io.settings import ReadSettings
from odesim.io.sweeps import Signal, Source, Sweep, quote
from odesim.io.tables.columns import Column
from odesim.io.tables.repeats import side_by_side
from odesim.recording import SignalLabel

#: How PatchMaster names a trace that it exports: by its group, series, sweep and channel.
PATCHMASTER = re.compile(r"(?:Trace|PMPulse)_(\d{1,9}_\d{1,9})_(\d{1,9})_(\d{1,9})(?:_(.+))?")


def add_waves(source: Source, waves: list[Column], settings: ReadSettings) -> None:
    """Arrange waves as sweeps, by their names."""
    if all(PATCHMASTER.fullmatch(wave.channel.name) for wave in waves):
        groups = _patchmaster_sweeps(source, waves, settings)
    else:
        groups = side_by_side(source, waves, settings)
    limits.check_size(source.path, len(groups), limits.SWEEPS, "sweeps")
    source.sweeps += [on_one_clock(source, group, settings) for group in groups]


def _patchmaster_sweeps(
    source: Source, waves: list[Column], settings: ReadSettings
) -> list[list[Column]]:
    found: dict[str, dict[int, list[Column]]] = {}
    for wave in sorted(waves, key=lambda w: [*map(int, re.findall(r"\d{1,9}", w.channel.name))]):
        if match := PATCHMASTER.fullmatch(wave.channel.name):
            series, sweep, number, name = match.groups()
            channel = SignalLabel(name or f"trace {number}", wave.channel.unit)
            group = found.setdefault(series, {}).setdefault(int(sweep), [])
            group.append(replace(wave, channel=channel, number=int(number)))
    every = list(found.values())
    places = chosen_series(source, [f"Series_{name}" for name in found], settings)
    return [group for place in places for group in every[place].values()]


def on_one_clock(source: Source, waves: list[Column], settings: ReadSettings) -> Sweep:
    """One sweep, on the samples of the wave that is likeliest to be the output.

    The others are held from each of their samples to the next, as an input is.
    """
    given = names.matches(settings.output or "", [(wave.number, wave.channel) for wave in waves])

    def rank(place: int) -> tuple[bool, ...]:
        channel = waves[place].channel
        cellular = names.is_electrical(channel) and channel.unit != "V"
        return place in given, not names.is_input(channel), cellular

    base = waves[max(range(len(waves)), key=rank)]
    dt, start = base.clock or (1.0, 0.0)
    count = len(base.values)
    limits.check_loaded(source.path, 8 * count * len(waves))
    signals = []
    for wave in waves:
        values, remark = wave.values, ""
        step, first = wave.clock or (dt, start)
        # A card that scans its channels starts each a part of a sample after the one before.
        lag = first - start if abs(first - start) >= 0.999 * max(step, dt) else 0.0
        if len(values) and (step != dt or lag or len(values) != count):
            values = np.r_[values, values[-1]]  # a channel may have lost its last sample
            values = clock.resample_held(values, step, -lag, dt, count)
        if step != dt:
            remark = (
                f"{quote(wave.channel.name)} is resampled to the step of "
                f"{quote(base.channel.name)}. Set read.output to it to keep its own samples."
            )
        if len(values):
            signals.append(Signal(wave.channel, values, wave.number, remark=remark))
    if not signals or not count:
        raise source.error("a sweep has no samples. Export the file again.")
    return Sweep(signals, dt, start)
