"""Fitting as a Lightning module."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from odesim.errors import InputError, check_number
from odesim.fitting.result import Fit, summarise
from odesim.fitting.search.multistart import Race
from odesim.fitting.search.problem import Search
from odesim.fitting.settings import FitSettings
from odesim.fitting.training import StagedModule, train
from odesim.models.base import Model
from odesim.recording import Recording

_ADAM_STAGE = 100  # steps


class FitModule(StagedModule):
    """Its parameter `z` holds the best points so far, best first."""

    def __init__(
        self, search: Search, deadline: float, progress: Callable[[str], None] | None
    ) -> None:
        super().__init__()
        self.search, self.deadline, self.progress = search, deadline, progress
        self.z = nn.Parameter(search.first_start())
        self.gram = torch.empty(0)  # of the first of them, once it is final

    def configure_optimizers(self) -> Any:
        settings = self.search.settings
        if settings.optimizer == "adam":
            return torch.optim.Adam([self.z], lr=settings.learning_rate)
        return None  # Levenberg-Marquardt keeps its state in a Descent

    def stages(self) -> Iterator[None]:
        search = self.search
        run = self._adam() if search.settings.optimizer == "adam" else self._levenberg_marquardt()
        for stage in run:
            if self.progress:
                self.progress(f"{search.model.name}: {stage}, RMSE {search.rmse(self.z.data):.4g}")
            yield

    def _levenberg_marquardt(self) -> Iterator[str]:
        for stage, state in Race(self.search, self.deadline).stages():
            self.z.data, self.gram = state.z[state.cost.isfinite()], state.gram[0]
            yield stage

    def _adam(self) -> Iterator[str]:
        search, optimizer = self.search, self.trainer.optimizers[0]
        scale = len(search.recordings[-1]) * search.artefacts.output_size**2
        sound = self.z.detach().clone()
        for step in range(1, search.settings.adam_steps + 1):
            gram = search.whole(self.z.detach())
            if not gram.isfinite().all():  # forward Euler has become unstable
                self.z.data = sound
                break
            sound = self.z.detach().clone()
            self.z.grad = 2 * gram[:, :-1, -1] / scale
            optimizer.step()
            self.z.data.clamp_(*search.box)
            if step % _ADAM_STAGE == 0:
                yield f"{step} steps of Adam"
        self.gram = search.whole(self.z.detach())[0]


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

    Args:
        warm: An earlier fit of this model, whose best points join the starts.
        budget_s: After this long, skip further starts and finish with the best point so far.
        progress: Is given a line of text after each stage.
    """
    settings = settings or FitSettings()
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    check_number("seed", seed, at_least=0, whole=True)
    check_fittable(model, recordings)
    minima = warm.minima if warm else None
    deadline = time.monotonic() + budget_s
    search = Search(model, recordings, settings, [seed, len(recordings)], minima)
    module = FitModule(search, deadline, progress)
    train(module)
    del module.search  # Lightning keeps its last module alive, and this holds a copy of the data
    return summarise(search, module.z.detach(), module.gram)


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
    if not any(np.ptp(r.output[r.counted], axis=0).any() for r in recordings):
        raise InputError("The output is flat, so there is nothing to fit. Check the channel.")
    if model.occupancies and not any(r.stimulus.input.any() for r in recordings):
        raise InputError(
            "The input is zero throughout, so nothing drove the cell. Check the channel."
        )
