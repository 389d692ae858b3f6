"""The multilayer perceptron forecaster, trained on forecasts several samples long."""

import copy
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader

from odesim.fitting.forecast.base import ADAPTING_RIDGE, Forecaster, Progress
from odesim.fitting.forecast.dataset import Batch, Examples, Indices

_BATCH, _LEARNING_RATE = 128, 0.02
_GENTLE = 0.01  # of that rate: where it begins, and where a trained MLP goes on
# At that rate, one of nine default trainings on cs_1 and cs_2 ended with 9 times its first loss.
# Such a one is tried again at these shares of it.
_RETRIES = (1 / 4, 1 / 16)
_JUDGED = 4096  # examples, on which a training's end is compared with its start
_EPOCH = 100  # batches. Draws have no natural epoch, and callbacks act at the end of one.
_REMEMBERED = 50_000  # windows, as many as the default recording has
# A smaller ridge starts the readout with large weights that cancel, which Adam's steps upset.
_FIRST_RIDGE = 1e-4
_LINEAR_BEYOND_MV = 2.0


class MLP(Forecaster):
    """A row of the table is a hidden unit's weights, then its bias."""

    kind = "mlp"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._schedule = _Schedule(0)
        self._rate = _LEARNING_RATE
        self._seen: deque[Tensor] = deque()

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor:
        return torch.tanh(state @ table[:, :-1].T + table[:, -1])

    @property
    def steps(self) -> int:
        return self.settings.steps

    def prepare(self, examples: Examples, rng: np.random.Generator, progress: Progress) -> None:
        # Each unit begins with its steep part on a state that the cell visits.
        windows, drawn = examples.windows, _drawing(examples, rng)(len(self.table))
        states = windows.rows[examples.starts[drawn] + self.steps // 2] @ self.projection.numpy().T
        weights = rng.standard_normal(states.shape) / (2 * np.sqrt(states.shape[1]))
        self.assign(table=np.column_stack([weights, -(weights * states).sum(axis=1)]))
        gram, moment = self.moments(windows)
        ridge = len(windows) * np.eye(len(gram))
        self.assign(readout=np.linalg.solve(gram + _FIRST_RIDGE * ridge, moment))

    def plan(self, examples: Examples, rng: np.random.Generator) -> tuple[DataLoader[Batch], int]:
        draw, steps = _drawing(examples, rng), self.settings.iterations
        return examples.loader(min(_EPOCH, steps), lambda _: draw(_BATCH)), steps

    def learn(
        self,
        examples: Examples,
        rng: np.random.Generator,
        progress: Progress,
        trainer: Trainer | None = None,
        validation: Examples | None = None,
    ) -> None:
        """A training that ends worse than it began is done again more gently, or else warned of."""
        # Drawn as training draws them, but from a generator of their own.
        judged = examples[_drawing(examples, np.random.default_rng(0))(_JUDGED)]
        start, before = copy.deepcopy(self.state_dict()), self.loss(judged).item()
        # The caller's trainer has counted its steps, and cannot run again.
        for share in (1, *_RETRIES) if trainer is None else (1,):
            if share < 1:
                progress(f"The loss has risen, so training starts again at {share:g} of its rate.")
                self.load_state_dict(start)
            self._rate = share * _LEARNING_RATE
            super().learn(examples, rng, progress, trainer, validation)
            if (after := self.loss(judged).item()) <= before:
                return
        warnings.warn(
            f"Training raised the MLP's loss from {before:.3g} to {after:.3g}, so its forecasts "
            "are poor. Try another seed, more iterations, or the RBF.",
            stacklevel=3,
        )

    def loss(self, batch: Batch) -> Tensor:
        """Huber's, since a spike one sample late must not outweigh the rest of its batch."""
        voltage, current, later = batch
        return torch.nn.functional.huber_loss(
            self(voltage, current), later, delta=_LINEAR_BEYOND_MV
        )

    def configure_optimizers(self) -> Any:
        """Adam, on a schedule that ends with `settings.iterations` or with the trainer's limit."""
        steps = min(self.settings.iterations, self.trainer.estimated_stepping_batches)
        self._schedule = _Schedule(0 if self.trained else int(steps))
        adam = torch.optim.Adam(self.parameters(), self._rate)
        scheduler = torch.optim.lr_scheduler.LambdaLR(adam, self._schedule)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """To a norm of 1 unless the trainer says otherwise, since spikes make gradients leap."""
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_train_batch_start(self, batch: Batch, *_: Any) -> None:
        # Gentle training hardly moves the features, so the covariance of all the data stays.
        if self._schedule.steps:
            self._seen.append(self.first_window(*batch[:2]))
            if len(self._seen) > 1 + _REMEMBERED // len(self._seen[0]):
                self._seen.popleft()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._update_covariance()
        checkpoint["state_dict"]["covariance"] = self.covariance

    def on_train_end(self) -> None:
        self._update_covariance()
        self._seen.clear()
        self.zero_grad()

    def _update_covariance(self) -> None:
        """It belongs to the features, which training has moved. Only recent batches are at hand."""
        if self._seen:
            with torch.no_grad():
                features = self.features(torch.cat(list(self._seen)))
                gram = features.T @ features / len(features)
                gram.diagonal().add_(ADAPTING_RIDGE)
                self.covariance.copy_(torch.linalg.inv(gram))


@dataclass
class _Schedule:
    """The share of the learning rate: up over the first 5% of `steps`, down to 0, and then gentle.

    It is an object, so that a checkpoint holds `steps` and a resumed training keeps to it.
    """

    steps: int

    def __call__(self, step: int) -> float:
        if step >= self.steps:
            return _GENTLE
        done = step / self.steps
        return min(20 * done + _GENTLE, 1 - done)


def _drawing(examples: Examples, rng: np.random.Generator) -> Callable[[int], Indices]:
    """Spikes are brief and hold most of what there is to learn, so they are drawn more often."""
    activity = abs(examples.windows.change[examples.starts + examples.steps // 2])
    chances = np.cumsum(activity + activity.mean())
    return lambda count: np.searchsorted(chances, rng.uniform(0, chances[-1], count))
