"""Scores a fit on recordings that it was not fitted to."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from odesim.errors import InputError
from odesim.fitting.doubts import lacks_rests
from odesim.fitting.result import Fit, baseline_gap, rmse
from odesim.fitting.same_sweep import are_same_sweep
from odesim.io.units import conversion
from odesim.recording import Array, Recording, SignalLabel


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

    They are taken to follow the fitted ones, in the order given, each after its `rest_ms`.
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
        if seen := next((other for other in fitted if are_same_sweep(one, other)), None):
            raise already_fitted(one, seen)
    return unseen


def already_fitted(one: Recording, seen: Recording) -> InputError:
    return InputError(
        f"{one.name} cannot validate the fit, since it is the same sweep as the fitted "
        f"{seen.name}. Hold out whole sweeps, and leave them out of those that are fitted."
    )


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


def _notes(fit: Fit, unseen: Sequence[Recording], predictions: Sequence[Array]) -> Iterator[str]:
    rig, baseline = fit.observation, fit.observation.baseline
    terms = {"holding current": baseline.holding, "drift": baseline.drift, "hum": baseline.hum_hz}
    if own := [name for name, kept in terms.items() if kept]:
        yield (
            f"Each validation sweep's baseline ({', '.join(own)}) is taken from that sweep. "
            "So a misfit of that shape is not counted. Nothing else is fitted to it."
        )
    carried = {
        "the rundown": rig.rundown,
        "the last gain": rig.has_gains,
        "the cell's state": rig.retention and unseen[0].rest_ms is not None,
    }
    if lasting := [name for name, lasts in carried.items() if lasts]:
        yield (
            "The validation recordings are taken to come right after the fitted ones, and to "
            f"inherit {' and '.join(lasting)}. If they did not, that adds to their error."
        )
    if rig.retention and (unseen[0].rest_ms is None or lacks_rests(unseen)):
        yield (
            "The cell remembers earlier sweeps, but a validation sweep starts fully recovered, "
            "since the rest before it is unknown. That may add much to its error. Hold out the "
            "sweeps that came right after the fitted ones, with no stimulus left out between, and "
            "set validate_read.rest_ms if the files do not time them."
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
