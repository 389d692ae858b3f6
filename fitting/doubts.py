"""Notes on what a fit had to assume of the rig, or could not allow for.

They are only for the fit that ranks first. A wrong rival bends the rig to its needs, and its notes
would send the user after faults that the rig does not have.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from odesim.fitting.artefacts.limits import AMPLIFIER_VALUES, is_ramped
from odesim.fitting.result import Fit, baseline_gap
from odesim.fitting.suspects import Suspect
from odesim.prediction.experiment import Experiment
from odesim.recording import Recording


def with_doubts(fit: Fit, suspects: Sequence[Suspect] = ()) -> Fit:
    """The fit, with these among its notes."""
    return replace(fit, notes=(*fit.notes, *_doubts(fit), *suspicions(fit, suspects)))


def suspicions(fit: Fit, suspects: Sequence[Suspect]) -> list[str]:
    """What the artefacts that were left out mean for the fit's values."""
    return [
        f"{one.why_left_out}. But one would cut the error by {1 - one.fit.rmse / fit.rmse:.1%}. "
        f"Either there is {one.cause} or {fit.model.name} lacks something like it, so its values "
        f"may lie outside their intervals. To settle that, {one.remedy}."
        for one in suspects
        if one.is_clear and one.fit.rmse < fit.rmse
    ]


def lacks_rests(recordings: Sequence[Recording]) -> bool:
    """True if some sweep after the first had to be started from rest, for want of its time."""
    return any(s.rest_ms is None for s in Experiment.of(recordings, each_repeat=True).sweeps[1:])


def _doubts(fit: Fit) -> Iterator[str]:
    found, name = fit.artefacts, fit.model.name
    if not found or not np.isfinite(fit.rmse):
        return
    if lacks_rests(fit.recordings):
        yield (
            "The rests between sweeps are unknown, so each is taken to start fully recovered. If "
            "it did not, the rates are biased and larger schemes are favoured. Set read.rest_ms."
        )
    if "rundown" in found and is_ramped(fit.recordings):
        yield (
            "The input's level changes in one direction from sweep to sweep, so the fitted rundown "
            "is confounded with the effect of that level. Record the levels in a shuffled order."
        )
    unknown = ", ".join(f"amplifier.{key}" for key in AMPLIFIER_VALUES if key not in found)
    state = f"State {unknown}. " * bool(unknown)
    limits = {
        "lag_ms": ("lag", f"{state}For a shutter, set fit.delay=true."),
        "lost_driving_force": ("lost driving force", f"{state}Compare another scheme."),
        "rundown": ("change from sweep to sweep", "Compare a fit with fit.gain=true."),
    }
    for key, (what, remedy) in limits.items():
        if key in found and found[key].at_limit:
            yield (
                f"The fitted {what} is at its limit: either the rig has more, or it stands in for "
                f"what {name} lacks. Its values may then lie outside their intervals. {remedy}"
            )
    if "holding" in found and (gap := baseline_gap(fit.recordings, fit.predictions)):
        size = f"{abs(gap):.3g} {found['holding'].unit}".strip()
        yield (
            f"Before the input changes, the data are {size} away from the fitted holding current. "
            f"So that current takes up some misfit of {name} or a steep drift, and is not the "
            "cell's own."
        )
