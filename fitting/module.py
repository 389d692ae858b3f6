"""Fitting as a Lightning module."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from odesim.errors import InputError, SolverError, check_number
from odesim.fitting.artefacts.limits import RigLimits
from odesim.fitting.artefacts.search import Found, RigSearch
from odesim.fitting.artefacts.trials import Standard
from odesim.fitting.doubts import with_doubts
from odesim.fitting.inputs import check_inputs, input_notes
from odesim.fitting.result import Fit, summarise
from odesim.fitting.search.problem import FitProblem
from odesim.fitting.settings import FitSettings
from odesim.fitting.statistics.residuals import SweepNoise
from odesim.fitting.suspects import Suspect, find_suspects
from odesim.fitting.training import StagedModule, train
from odesim.models.base import Model
from odesim.models.units import recordings_for
from odesim.prediction.experiment import Experiment
from odesim.recording import Recording

_ADAM_STAGE = 100  # steps


class FitModule(StagedModule):
    """Its parameter `z` is the point that Adam moves, and `found` holds the best points so far."""

    def __init__(self, search: RigSearch, progress: Callable[[str], None] | None) -> None:
        super().__init__()
        self.search, self.progress = search, progress
        self.z = nn.Parameter(search.plain.first_start())
        self.found: Found | None = None

    def configure_optimizers(self) -> Any:
        settings = self.search.plain.settings
        if settings.optimizer == "adam":
            return torch.optim.Adam([self.z], lr=settings.learning_rate)
        return None  # Levenberg-Marquardt keeps its state in a Descent

    def stages(self) -> Iterator[None]:
        adam = self.search.plain.settings.optimizer == "adam"
        for stage, found in self._adam() if adam else self.search.stages():
            self.found = found
            if self.progress and stage:
                problem, z, _ = self.found
                self.progress(f"{problem.model.name}: {stage}, RMSE {problem.rmse(z):.4g}")
            yield

    def _adam(self) -> Iterator[tuple[str, Found]]:
        problem = self.search.plain.through(self.search.limits.stated)
        optimizer = self.trainer.optimizers[0]
        scale = len(problem.recordings[-1]) * problem.output_size**2
        sound = self.z.detach().clone()
        for step in range(1, problem.settings.adam_steps + 1):
            gram = problem.whole(self.z.detach())
            if not gram.isfinite().all():  # forward Euler has become unstable
                if step == 1:
                    raise SolverError(
                        f"{problem.model.name} diverges at its start values, so Adam cannot begin. "
                        "Start from slower rates, or set fit.method=auto."
                    )
                self.z.data = sound
                break
            sound = self.z.detach().clone()
            self.z.grad = 2 * gram[:, :-1, -1] / scale
            optimizer.step()
            self.z.data.clamp_(*problem.box)
            if step % _ADAM_STAGE == 0:
                yield f"{step} steps of Adam", Found(problem, self.z.detach(), gram[0])
        yield "", Found(problem, self.z.detach(), problem.whole(self.z.detach())[0])


def fit(
    model: Model,
    recordings: Recording | Sequence[Recording],
    settings: FitSettings | None = None,
    *,
    seed: int = 0,
    warm: Fit | None = None,
    budget_s: float = math.inf,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a copy of the model to the recordings by least squares.

    By default the fit allows for the rig, for rundown and for the cell's memory, where the data
    call for them. The recordings are taken to be of one cell, in the order in which they were made.

    Args:
        warm: An earlier fit of this model, whose best points join the starts.
        budget_s: After this long, skip further starts and finish with the best point so far.
        progress: Is given a line of text after each stage.
    """
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    how, deadline = (seed, warm, budget_s, progress), time.monotonic() + budget_s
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
) -> Fit:
    """`fit`, where a rival's fit to the same recordings may set the noise and the baseline."""
    check_number("seed", seed, at_least=0, whole=True)
    check_fittable(model, recordings)
    recordings = recordings_for(model, recordings)
    deadline, limits = time.monotonic() + budget_s, RigLimits(model, recordings, settings)
    minima, rig = (warm.minima, warm.observation) if warm else (None, None)
    problem = FitProblem(model, recordings, settings, limits.plain, [seed, len(recordings)], minima)
    shared = None
    if standard and limits.is_open and math.isfinite(standard.rmse):
        sweeps = Experiment.of(recordings, each_repeat=True)
        noise = SweepNoise(sweeps, standard.residuals(recordings), limits.peak)
        shared = Standard(noise, standard.rmse, standard.observation)
    module = FitModule(RigSearch(problem, limits, rig, shared, deadline), progress)
    train(module)
    found, module.found = module.found, None
    del module.search  # Lightning keeps its last module alive, and this holds a copy of the data
    assert found
    result = summarise(found, limits)
    return replace(result, notes=(*input_notes(result.model, recordings), *result.notes))


def check_fittable(model: Model, recordings: Sequence[Recording]) -> None:
    if not recordings:
        raise InputError("There are no recordings to fit. Give at least one.")
    for recording in recordings:
        signals = (recording.stimulus.input, recording.output)
        has = tuple(signal.size // len(recording) for signal in signals)
        if has != (len(model.inputs), len(model.outputs)):
            raise InputError(
                f"{recording.name} has {has[0]} inputs and {has[1]} outputs, but {model.name} has "
                f"{len(model.inputs)} and {len(model.outputs)}. Choose channels that match."
            )
    model.check_bounds()
    check_inputs(model, recordings)
    if not any(np.ptp(r.output[r.counted], axis=0).any() for r in recordings):
        raise InputError("The output is flat, so there is nothing to fit. Check the channel.")
    if model.occupancies and not any(r.stimulus.input.any() for r in recordings):
        raise InputError(
            "The input is zero throughout, so nothing drove the cell. Check the channel."
        )
