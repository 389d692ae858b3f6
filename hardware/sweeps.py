"""From the sweeps that a rig acquired to the recording that the loop takes."""

from dataclasses import dataclass, field

import numpy as np

from odesim.recording import Array, Recording, SignalLabel, Stimulus

#: The share of the input range from which a sample counts as clipped.
AT_THE_RAIL = 0.999


@dataclass(frozen=True, eq=False)
class RawRecording(Recording):
    """A recording that keeps its repeats as they were acquired.

    `sweeps` is (repeats, samples), with the holding current still in it. Each row may begin with
    samples at rest from before the stimulus.
    """

    sweeps: Array = field(kw_only=True)


def at_rest(stimulus: Stimulus, sweeps: Array) -> Array:
    """The part of each sweep from before the input first leaves its resting value."""
    before = sweeps.shape[1] - len(stimulus)
    u = stimulus.input.reshape(len(stimulus), -1)
    moved = (u != u[0]).any(axis=1)
    # A stimulus that starts away from zero may be a holding level, or light that is already on.
    lead = 0 if u[0].any() and (before or not moved.any()) else np.append(moved, True).argmax()
    return sweeps[:, : before + lead]


def average(
    stimulus: Stimulus,
    sweeps: Array,
    channel: SignalLabel,
    *,
    subtract_baseline: bool = True,
    rail: float | None = None,
    name: str = "recording",
    rest_ms: float | None = None,
    gap_ms: float | None = None,
) -> RawRecording:
    """The mean of the sweeps, each less its own baseline. Samples that reach ±`rail` are masked.

    `rest_ms` and `gap_ms` are as in `Recording`, so they include any samples before the stimulus.
    """
    repeats = sweeps[:, -len(stimulus) :]
    clipped = np.abs(repeats).max(axis=0) >= AT_THE_RAIL * (rail or np.inf)
    if subtract_baseline and (baseline := at_rest(stimulus, sweeps)).size:
        repeats = repeats - baseline.mean(axis=1, keepdims=True)
    mask, notes = None, []
    if clipped.any():
        mask = ~clipped
        mask[0] |= clipped.all()  # a recording must have a sample that counts
        notes.append(
            f"The input clipped in {clipped.sum()} of {len(clipped)} samples, which are left out. "
            "Lower the amplifier's gain, or widen the input range."
        )
    output = repeats.mean(axis=0)
    return RawRecording(
        stimulus, output, channel, mask, repeats, name, tuple(notes), rest_ms, gap_ms, sweeps=sweeps
    )
