"""Fits one model to recordings."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat

import torch
from pytorch_lightning import Trainer

from odesim.fitting.checks import check_budget
from odesim.fitting.doubts import with_doubts
from odesim.fitting.module import FitModule
from odesim.fitting.result import Fit
from odesim.fitting.settings import FitSettings
from odesim.fitting.suspects import Suspect, find_suspects
from odesim.fitting.training import train
from odesim.models.base import Model
from odesim.recording import Recording


def fit(
    model: Model,
    recordings: Recording | Sequence[Recording],
    settings: FitSettings | None = None,
    *,
    seed: int = 0,
    warm: Fit | None = None,
    budget_s: float = math.inf,
    progress: Callable[[str], None] | None = None,
    trainer: Trainer | None = None,
) -> Fit:
    """Fit a copy of the model to the recordings by least squares.

    By default the fit allows for the rig, for rundown and for the cell's memory, where the data
    call for them. The recordings are taken to be of one cell, in the order in which they were made.

    Args:
        warm: An earlier fit of this model, whose best points join the starts.
        budget_s: After this long, skip further starts and finish with the best point so far.
        progress: Is given a line of text after each stage, and every few seconds of a long one.
        trainer: Your own, with its callbacks and loggers. See `FitModule`.

    Returns:
        The fit. Look at its `status` before you rely on it.
    """
    check_budget(budget_s)
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    how, deadline = (seed, warm, budget_s, progress, trainer), time.monotonic() + budget_s
    found = fit_to_standard(model, recordings, settings or FitSettings(), None, *how)
    return with_doubts(found, suspects_of(found, seed, deadline))


def suspects_of(found: Fit, seed: int, deadline: float = math.inf) -> list[Suspect]:
    """The artefacts that the fit may not use, and with which it would be better."""

    def refit(settings: FitSettings, standard: Fit | None) -> Fit:
        how = standard, seed, standard or found, deadline - time.monotonic(), None
        return fit_to_standard(found.model, found.recordings, replace(settings, starts=1), *how)

    return find_suspects(found, refit)


@torch.inference_mode(False)  # units are found with autograd, and caches outlive the call
def fit_to_standard(
    model: Model,
    recordings: Sequence[Recording],
    settings: FitSettings,
    standard: Fit | None,
    seed: int,
    warm: Fit | None,
    budget_s: float,
    progress: Callable[[str], None] | None,
    trainer: Trainer | None = None,
    patient: bool = True,
) -> Fit:
    """`fit`, where a rival's fit to the same recordings may set the noise and the baseline."""
    module = FitModule(
        model,
        recordings,
        settings,
        seed=seed,
        warm=warm,
        standard=standard,
        patient=patient,
        budget_s=budget_s,
        progress=progress,
    )
    # Adam, as in the paper, sees the newest recording alone.
    batch = list(recordings[-1:] if settings.optimizer == "adam" else recordings)
    train(module, [batch] if trainer else repeat(batch), trainer)
    return module.result()
