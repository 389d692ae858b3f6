"""Scores a fit on recordings that it was not fitted to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from odesim.errors import InputError
from odesim.fitting.doubts import lacks_rests
from odesim.fitting.result import Fit, baseline_gap, rmse
from odesim.io.units import conversion
from odesim.recording import Array, Recording, SignalLabel

_GLANCE = 64  # samples: two recordings that differ nearly always do so in as many


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a fit predicts recordings that it has not seen.

    Attributes:
        rmse: Over all samples that count, rig included. It is infinite if the model diverged.
        recordings: Those that were predicted, in the units of the fitted ones.
        predictions: The trace expected of each.
        notes: What the score takes for granted, and what else than the model may have raised it.
    """

    rmse: float
    recordings: tuple[Recording, ...] = field(repr=False)
    predictions: tuple[Array, ...] = field(repr=False)
    notes: tuple[str, ...]


def validate(fit: Fit, recordings: Recording | Sequence[Recording]) -> Validation:
    """Predict other recordings of the same cell, with the values of the model and its rig fixed.

    They are taken to follow the fitted ones, in the order given, and the first starts from rest.
    Where the fit gives each sweep a holding current, drift or hum, those alone are taken from the
    new recordings, since no model could foresee them.

    Raises:
        InputError: If their signals or units do not suit the fit, or it was fitted to one of them.
    """
    given = [recordings] if isinstance(recordings, Recording) else recordings
    unseen = held_out(given, fit.recordings)
    predictions = tuple(one.prediction for one in fit.replay.through(unseen)[1])
    error = rmse(unseen, predictions)
    notes = _notes(fit, unseen, predictions) if math.isfinite(error) else ()
    return Validation(error, tuple(unseen), predictions, tuple(notes))


def held_out(recordings: Sequence[Recording], fitted: Sequence[Recording]) -> list[Recording]:
    """The recordings in the units of the `fitted` ones, once it is clear that they can test a fit
    to those. It is quick, so a task calls it before it fits."""
    if not recordings:
        raise InputError("There are no recordings to validate on. Give at least one.")
    unseen = [_in_units_of(fitted[0], one) for one in recordings] if fitted else list(recordings)
    for one in unseen:
        if seen := next((other for other in fitted if _share_samples(one, other)), None):
            raise InputError(
                f"{one.name} cannot validate the fit, which uses the same samples in {seen.name}. "
                "Leave it out of the recordings that are fitted."
            )
    # A stored rest counts from a recording of its own run, which need not be the last one fitted.
    return [replace(unseen[0], rest_ms=None), *unseen[1:]]


def _in_units_of(like: Recording, recording: Recording) -> Recording:
    widths = [(r.stimulus.input.size // len(r), r.output.size // len(r)) for r in (recording, like)]
    if widths[0] != widths[1]:
        raise InputError(
            f"{recording.name} has {widths[0][0]} inputs and {widths[0][1]} outputs, but "
            f"{like.name} has {widths[1][0]} and {widths[1][1]}. Choose channels that match."
        )

    def converted(role: str, own: SignalLabel, wanted: SignalLabel) -> tuple[float, SignalLabel]:
        if (factor := conversion(own.unit, wanted.unit)) is None:
            remedy = (
                "Validate on recordings of the same kind"
                if own.unit and wanted.unit
                else f"Set read.{role}_unit for the files that state none"
            )
            raise InputError(
                f"The {role} of {recording.name} has {own.unit or 'no unit'}, but that of the "
                f"fitted {like.name} has {wanted.unit or 'no unit'}. {remedy}."
            )
        return factor, replace(own, unit=wanted.unit)

    stimulus, repeats = recording.stimulus, recording.repeats
    factor, label = converted("input", stimulus.channel, like.stimulus.channel)
    stimulus = replace(stimulus, input=factor * stimulus.input, channel=label)
    factor, label = converted("output", recording.channel, like.channel)
    output, repeats = factor * recording.output, None if repeats is None else factor * repeats
    return replace(recording, stimulus=stimulus, output=output, channel=label, repeats=repeats)


def _share_samples(one: Recording, other: Recording) -> bool:
    """True if their outputs are the same wherever both count, but for a subtracted baseline."""
    dt = one.stimulus.dt
    if not math.isclose(dt, other.stimulus.dt, rel_tol=1e-6):
        return False
    shift = round((other.stimulus.start - one.stimulus.start) / dt)
    first, last = max(shift, 0), min(len(one), shift + len(other))
    if last <= first:
        return False
    for step in (max((last - first) // _GLANCE, 1), 1):
        here, there = slice(first, last, step), slice(first - shift, last - shift, step)
        a, b = one.output[here], other.output[there]
        both = np.ones(len(a), dtype=bool)
        for mask, part in ((one.mask, here), (other.mask, there)):
            both &= True if mask is None else mask[part]
        a, b = a[both], b[both]
        if a.size and np.ptp(a - b) > 1e-6 * np.ptp(a):
            return False
    return bool(a.size and np.ptp(a))  # two noiseless recordings share any flat stretch


def _notes(fit: Fit, unseen: Sequence[Recording], predictions: Sequence[Array]) -> Iterator[str]:
    rig, baseline = fit.observation, fit.observation.baseline
    terms = {"holding current": baseline.holding, "drift": baseline.drift, "hum": baseline.hum_hz}
    if own := [name for name, kept in terms.items() if kept]:
        yield (
            f"Each validation sweep's baseline ({', '.join(own)}) is taken from that sweep. "
            "Nothing else is fitted to it."
        )
    if rig.rundown or rig.has_gains:
        what = "rundown goes on through them" if rig.rundown else "the last one's gain holds"
        yield (
            f"The validation recordings are taken to come right after the fitted ones, so {what}. "
            "If they did not, a change in the conductance adds to their error."
        )
    if rig.retention and lacks_rests(unseen):
        yield (
            "The cell remembers earlier sweeps, but the rests between the validation sweeps are "
            "unknown, so each starts fully recovered. Set validate_read.rest_ms."
        )
    if (low_pass := fit.artefacts.get("filter_hz")) and low_pass.source != "stated":
        filters = {r.amplifier.filter_hz for r in unseen if r.amplifier} - {None, low_pass.value}
        if filters:
            yield (
                f"A validation recording has a filter at {filters.pop():g} Hz, but is predicted "
                f"through the fit's, at {low_pass.value:g} Hz. That adds to its error."
            )
    if gap := baseline_gap(unseen, predictions):
        size = f"{abs(gap):.3g} {unseen[0].channel.unit}".strip()
        yield f"Before the input changes, the validation data are {size} off the prediction. " + (
            "So their holding current takes up some misfit, and their error is understated."
            if baseline.holding
            else "If that is a holding current, subtract it with validate_read.baseline."
        )
