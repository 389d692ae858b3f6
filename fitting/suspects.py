"""Artefacts that a fit may not use, though the data could hold them.

A wrong model could hide its misfit in a steep drift, or in a run-up under ordered levels, so
neither is fitted. If one is real, it biases the values and favours larger schemes. So a fit is
tried again with each, and the user is told of those that fit clearly better.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from odesim.fitting.artefacts.baselines import left_out_drift
from odesim.fitting.artefacts.limits import RigLimits, is_ramped
from odesim.fitting.artefacts.trials import CALLED_FOR
from odesim.fitting.result import Fit
from odesim.fitting.settings import FitSettings
from odesim.fitting.statistics.residuals import SweepNoise
from odesim.prediction.experiment import Experiment

#: Descends from the fit with other settings, and with the baseline of a standard if one is given.
Refit = Callable[[FitSettings, Fit | None], Fit]


@dataclass(frozen=True)
class Suspect:
    """A better fit that has such an artefact, and the words to tell of it.

    Attributes:
        cause: Its name, with an article.
        why_left_out: A sentence, without its full stop.
        remedy: What to do, as a clause.
        is_clear: True if noise cannot explain its gain. Otherwise it can only call a lead into
            question, since that lead may rest on the same misfit.
    """

    fit: Fit
    cause: str
    why_left_out: str
    remedy: str
    is_clear: bool


def find_suspects(found: Fit, refit: Refit) -> list[Suspect]:
    if not found.recordings or not math.isfinite(found.rmse):
        return []
    limits = RigLimits(found.model, found.recordings, found.settings)
    tests = (_run_up, _drift) if limits.is_open else ()
    return [one for test in tests if (one := test(found, refit, limits.peak))]


def _run_up(found: Fit, refit: Refit, peak: float) -> Suspect | None:
    recordings, settings = found.recordings, found.settings
    if not is_ramped(recordings) or settings.gain or found.observation.rundown:
        return None
    again = refit(replace(settings, gain=True), None)
    sweeps, gains = Experiment.of(recordings), again.observation.gains
    before, after = (SweepNoise(sweeps, f.residuals(recordings), peak) for f in (found, again))
    gained = before.squares - after.squares > (CALLED_FOR + len(gains)) * after.bounds[1]
    if np.polyfit(range(len(gains)), gains, 1)[0] <= 0:
        return None
    return Suspect(
        again,
        "a run-up",
        "The input's level follows the order of the sweeps, so no run-up is fitted",
        "compare a fit with fit.gain=true, and record the levels in a shuffled order",
        gained,
    )


def _drift(found: Fit, refit: Refit, peak: float) -> Suspect | None:
    rig, recordings = found.observation, found.recordings
    if rig.baseline.drift:
        return None

    @cache  # most data rule a drift out without this refit
    def with_drift() -> Fit:
        sloped = replace(rig, baseline=replace(rig.baseline, holding=True, drift=True))
        standard = Fit.at(found.model, sloped, recordings, found.settings, found.minima)
        return refit(found.settings, standard)

    sweeps, residuals = Experiment.of(recordings, each_repeat=True), found.residuals(recordings)
    seen = left_out_drift(sweeps, residuals, peak, lambda: with_drift().residuals(recordings))
    if seen == "absent":
        return None
    return Suspect(
        with_drift(),
        "a drift",
        "The stretch before the input can neither confirm nor rule out a drift, so none is fitted",
        "record a longer stretch before the input, or subtract the drift",
        seen == "clear",
    )
