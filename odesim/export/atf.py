"""A stimulus as an Axon text file, which Clampex plays as a waveform."""

import re

import numpy as np

from odesim.errors import InputError, check_number
from odesim.io import limits, names, write_atomically
from odesim.io.clock import resample_held
from odesim.io.files import PathLike
from odesim.io.formats.protocol import HELD_PART
from odesim.io.sizes import is_of_a_cell
from odesim.recording import Array, SignalLabel, Stimulus


def write_atf(
    path: PathLike, stimulus: Stimulus, *, dt: float | None = None, holding: float | None = None
) -> str:
    """Write one sweep, at the step `dt` in ms if given. Returns how to set up the protocol.

    Where Clampex's holding periods would hide some of the stimulus, rest is added before or after.

    Args:
        holding: The level at rest, in the stimulus's unit. By default light rests in the dark, and
            a potential or a current at its first sample.
    """
    values = stimulus.input
    if values.ndim > 1:
        raise InputError("The stimulus has several inputs. Write an ATF file for each.")
    if dt is not None:
        check_number("dt", dt, at_least=stimulus.duration / limits.VALUES, at_most=stimulus.dt)
        count = int(np.ceil(stimulus.duration / dt - 1e-6))
        values = resample_held(values, stimulus.dt, 0.0, dt, count)
    dt = dt or stimulus.dt
    check_holding(holding)
    rest = _resting_level(stimulus) if holding is None else holding
    before, after = _margins(values, rest)
    values = np.pad(values, (before, after), constant_values=rest)
    setup = f"Play {len(values)} samples at {1000 / dt:.6g} Hz from a holding level of {rest:g}."
    if before:
        setup += f" The stimulus begins after {before * dt:.6g} ms of rest."
    name, unit = _plain(stimulus.channel.name) or "input", _plain(stimulus.channel.unit)
    records = [
        '"AcquisitionMode=Episodic Stimulation"',
        f'"Comment={setup}"',
        f'"YTop={values.max() + (np.ptp(values) == 0):g}"',
        f'"YBottom={values.min():g}"',
        f'"SyncTimeUnits={1000 * dt:g}"',
        '"SweepStartTimesMS=0.000"',
        f'"SignalsExported={name}"',
        f'"Signals="\t"{name}"',
    ]
    titles = f'"Time (s)"\t"Trace #1{f" ({unit})" if unit else ""}"'
    rows = (f"{n * dt / 1000:.12g}\t{value!r}" for n, value in enumerate(values.tolist()))
    lines = ["ATF\t1.0", f"{len(records)}\t2", *records, titles, *rows, ""]
    write_atomically(path, "\r\n".join(lines))
    return setup


def check_holding(holding: float | None) -> None:
    """Refuse a holding level that is no number, or far below any in mV or pA."""
    if holding is not None:
        check_number("holding", holding, at_least=-1e5)


def _resting_level(stimulus: Stimulus) -> float:
    values, channel = stimulus.input, stimulus.channel
    electrical = names.quantity(channel) or names.is_command(channel)
    clamped = electrical and not names.is_light(channel) and is_of_a_cell(channel, values)
    background = values[0] == values[-1] == values.min() < values.max()
    # An input in plain volts that is not named may be a faint LED's drive.
    unnamed = channel.unit == "V" and not names.quantity(SignalLabel(channel.name))
    clamped = clamped and (not unnamed or names.is_command(channel))
    return float(values[0]) if clamped or background or values.min() < 0 else 0.0


def _margins(values: Array, rest: float) -> tuple[int, int]:
    """The samples to add at each end, so that a 64th of the whole is at rest there."""
    active = np.flatnonzero(values != rest)
    if not len(active):
        return 0, 0
    resting = int(active[0]), len(values) - 1 - int(active[-1])
    before = after = 0
    while True:
        held = (len(values) + before + after) // HELD_PART
        if resting[0] + before >= held <= resting[1] + after:
            return before, after
        before, after = (max(0, held - samples) for samples in resting)


def _plain(text: str) -> str:
    """ASCII that can neither end a record, nor start a formula in a spreadsheet."""
    text = text.translate(str.maketrans("µμ²", "uu2"))
    return re.sub(r"[^A-Za-z0-9_ ./^-]", "_", text).strip(" -")[:40]
