"""A stimulus as an Axon text file, which Clampex plays as a waveform."""

import re

import numpy as np

from odesim.errors import InputError, check_number
from odesim.io import limits, write_atomically
from odesim.io.clock import resample_held
from odesim.io.files import PathLike
from odesim.recording import Array, Stimulus

_HELD_PART = 64  # Clampex stays at the holding level for the first and last 64th of a sweep


def write_atf(path: PathLike, stimulus: Stimulus, *, dt: float | None = None) -> str:
    """Write one sweep, at the step `dt` in ms if given. Returns how to set up the protocol.

    Where Clampex's holding periods would hide some of the stimulus, rest is added before or after.
    """
    values = stimulus.input
    if values.ndim > 1:
        raise InputError("The stimulus has several inputs. Write an ATF file for each.")
    if dt is not None:
        check_number("dt", dt, at_least=stimulus.duration / limits.VALUES, at_most=stimulus.dt)
        count = int(np.ceil(stimulus.duration / dt - 1e-6))
        values = resample_held(values, stimulus.dt, 0.0, dt, count)
    dt = dt or stimulus.dt
    rest = 0.0 if values.min() >= 0 else float(values[0])  # darkness, or the holding potential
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


def _margins(values: Array, rest: float) -> tuple[int, int]:
    """The samples to add at each end, so that a 64th of the whole is at rest there."""
    active = np.flatnonzero(values != rest)
    if not len(active):
        return 0, 0
    resting = int(active[0]), len(values) - 1 - int(active[-1])
    before = after = 0
    while True:
        held = (len(values) + before + after) // _HELD_PART
        if resting[0] + before >= held <= resting[1] + after:
            return before, after
        before, after = (max(0, held - samples) for samples in resting)


def _plain(text: str) -> str:
    """ASCII that can neither end a record, nor start a formula in a spreadsheet."""
    text = text.translate(str.maketrans("µμ²", "uu2"))
    return re.sub(r"[^A-Za-z0-9_ ./^-]", "_", text).strip(" -")[:40]
