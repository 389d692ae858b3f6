"""The one type that every forecaster has."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from odesim.errors import InputError, SolverError
from odesim.fitting.forecast.compiled import run_free
from odesim.fitting.forecast.dataset import Batch, Examples
from odesim.fitting.forecast.settings import ForecastSettings
from odesim.fitting.forecast.windows import Windows, stretches
from odesim.fitting.training import train
from odesim.recording import Array, Recording

Progress = Callable[[str], None]
CHUNK = 2048  # rows whose features fit in the processor's cache
ADAPTING_RIDGE = 1e-7
_FEWEST_REPORTED = 100  # steps between two lines of progress; fewer are over in a moment


class Forecaster(LightningModule):
    """V[n+1] = V[n] + readout · features(window), with voltages in mV and I[n] held from n to n+1.

    The features are one layer of nonlinear units on an embedding of the window, and a few linear
    ones. A subclass says what a unit is, and how it learns.

    Any Lightning `Trainer` can train it on batches of `dataset(recordings)`. It logs "loss" and
    "val_loss", and `Forecaster.load_from_checkpoint` opens the checkpoints of either kind.

    Attributes:
        dt: The sample step, in ms.
        unit: Of the current.
        span: The least and the greatest voltage in training.
        projection, linear: Take a window to the embedding, and to the linear features.
        table: A row for each unit, one longer than the embedding.
        covariance: Of the readout, for one sample of unit noise. It scales the steps of adaptation.
        settings: How it is trained. One that was read from a JSON file has the defaults.
        trained: Whether it has learnt anything. If so, more training starts gently from there.
    """

    kind: ClassVar[str]
    ARRAYS = ("projection", "linear", "table", "readout", "covariance")
    projection: Tensor
    linear: Tensor
    covariance: Tensor
    trained: Tensor

    def __new__(cls, *_: Any, kind: str | None = None, **__: Any) -> Self:
        """`Forecaster` itself stands for the subclass that a checkpoint names."""
        kinds = {one.kind: one for one in cls.__subclasses__()} if cls is Forecaster else {}
        return super().__new__(kinds.get(kind or "", cls))

    def __init__(
        self,
        dt: float,
        unit: str,
        span: tuple[float, float],
        *,
        settings: Any = None,
        shapes: Any = None,
        kind: Any = None,
        **arrays: Any,
    ) -> None:
        """From its `ARRAYS`, and a dict of `ForecastSettings`' fields. A checkpoint gives its
        `kind` and the arrays' `shapes` instead, and fills the arrays in later."""
        super().__init__()
        span = float(span[0]), float(span[1])
        self.dt, self.unit, self.span = float(dt), str(unit), span
        self.settings = ForecastSettings(**settings or {})
        arrays = {name: np.zeros(shape) for name, shape in (shapes or {}).items()} | arrays
        tensors = {name: torch.tensor(np.array(arrays[name], float)) for name in self.ARRAYS}
        self.table = nn.Parameter(tensors.pop("table"))
        self.readout = nn.Parameter(tensors.pop("readout"))
        for name, tensor in (tensors | {"trained": self.readout.any()}).items():
            self.register_buffer(name, tensor)
        self._course: _Course | None = None
        self._keep_hyperparameters()

    def _keep_hyperparameters(self) -> None:
        """As plain numbers and text, since `weights_only=True` refuses even a NumPy float."""
        self.save_hyperparameters(
            {
                "kind": getattr(self, "kind", None),
                "dt": self.dt,
                "unit": self.unit,
                "span": list(self.span),
                "settings": {k: np.array(v).item() for k, v in asdict(self.settings).items()},
                "shapes": {name: list(array.shape) for name, array in self.arrays().items()},
            },
            ignore=self.ARRAYS,
        )

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor:
        """(..., units) from the embedding (..., dimension). The compiled code is traced from it."""
        raise NotImplementedError

    def prepare(self, examples: Examples, rng: np.random.Generator, progress: Progress) -> None:
        """Place the units where the data lie, and choose whatever else training starts from."""
        raise NotImplementedError

    def plan(self, examples: Examples, rng: np.random.Generator) -> tuple[DataLoader[Batch], int]:
        """The batches of the default training, and how many steps it takes."""
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        """What training lowers, as a mean over the batch."""
        raise NotImplementedError

    @property
    def steps(self) -> int:
        """How many samples ahead the loss looks."""
        return 1

    @property
    def name(self) -> str:
        """Its loss curve is logged under this."""
        return self.kind

    @property
    def length(self) -> int:
        """How many samples a window holds."""
        return self.projection.shape[1] // 2

    @property
    def gain(self) -> float:
        """The change of voltage in one sample, in mV for each unit of that sample's current."""
        return (self.readout[len(self.table) :] @ self.linear[:, self.length]).item()

    @property
    def plausible(self) -> tuple[float, float]:
        """Outside these voltages a forecast has diverged, and a reading is a fault."""
        low, high = self.span
        return low - 2 * (high - low), high + 2 * (high - low)

    def arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name).detach().numpy() for name in self.ARRAYS}

    def features(self, window: Tensor) -> Tensor:
        units = self.activate(window @ self.projection.T, self.table)
        return torch.cat([units, window @ self.linear.T], -1)

    def first_window(self, voltage: Tensor, current: Tensor) -> Tensor:
        """The window from which `forward` makes its first step."""
        ones = voltage.new_ones(*voltage.shape[:-1], 1)
        return torch.cat([voltage.flip(-1), current[..., : self.length].flip(-1), ones], -1)

    def forward(self, voltage: Tensor, current: Tensor) -> Tensor:
        """The next voltages, with gradients.

        `voltage` (..., length) holds the last ones, oldest first. `current` (..., length − 1 +
        steps) starts at the same sample. The result is (..., steps).
        """
        length, ones = self.length, voltage.new_ones(*voltage.shape[:-1], 1)
        recent, later = voltage.flip(-1), []
        for held in current.unfold(-1, length, 1).flip(-1).unbind(-2):
            change = self.features(torch.cat([recent, held, ones], -1)) @ self.readout
            later.append(recent[..., :1] + change[..., None])
            recent = torch.cat([later[-1], recent[..., :-1]], -1)
        return torch.cat(later, -1)

    def forecast(self, recording: Recording) -> Array:
        """The voltage in mV, running free on the recording's current from its first few samples."""
        if not recording.counted[: self.length].all():
            raise InputError(f"{recording.name} starts with masked samples. Cut them off.")
        output = np.where(recording.counted, recording.output, 0)
        whole = Recording(recording.stimulus, output, recording.channel, name=recording.name)
        data = stretches([whole], self.dt, self.unit)
        later = run_free(self, data.windows(self.length))
        if (lost := np.isnan(later)).any():
            raise SolverError(diverged((self.length + int(lost.argmax())) * self.dt))
        return np.r_[data.runs[0][0][: self.length], later]

    def moments(self, windows: Windows, weights: Array | None = None) -> tuple[Array, Array]:
        """XᵀWX and XᵀWy, for the features X, the changes of voltage y and each row's weight."""
        gram, moment = np.zeros(self.covariance.shape), np.zeros(self.readout.shape)
        for start in range(0, len(windows), CHUNK):
            part = windows[start : start + CHUNK]
            with torch.no_grad():
                features = self.features(torch.from_numpy(part.rows)).numpy()
            weighted = features.T * (1 if weights is None else weights[start : start + CHUNK])
            gram += weighted @ features
            moment += weighted @ part.change
        return gram, moment

    def set_covariance(self, windows: Windows) -> None:
        gram = self.moments(windows)[0] / len(windows)
        self.assign(covariance=np.linalg.inv(gram + ADAPTING_RIDGE * np.eye(len(gram))))

    def assign(self, **arrays: np.ndarray) -> None:
        with torch.no_grad():
            for name, values in arrays.items():
                getattr(self, name).copy_(torch.from_numpy(values))

    def dataset(self, recordings: Sequence[Recording]) -> Examples:
        """The examples in current-clamp recordings, for a `DataLoader`.

        Each is (voltage, current, later): the arguments of `forward`, and the recorded voltages
        that it should return. None spans a masked sample or two recordings.

        Raises:
            InputError: If their sample step or their units do not suit this forecaster.
        """
        return Examples(stretches(recordings, self.dt, self.unit).windows(self.length), self.steps)

    def learn(
        self,
        examples: Examples,
        rng: np.random.Generator,
        progress: Progress,
        trainer: Trainer | None = None,
        validation: Examples | None = None,
    ) -> None:
        """Go through the default training, or as much of it as the trainer allows."""
        batches, steps = self.plan(examples, rng)
        held_out = validation.in_order(np.arange(len(validation)), CHUNK) if validation else None
        self._course = _Course(steps, progress)
        try:
            train(self, batches, trainer, held_out)
        finally:
            self._course = None
        if not self.trained:
            raise InputError(
                "The trainer took no step, since it is at its limit of epochs or steps. Give a new "
                "Trainer for each forecaster."
            )
        self.set_covariance(examples.windows)

    def training_step(self, batch: Batch, index: int = 0) -> Tensor:
        loss = self.loss(batch)
        if not loss.isfinite():
            raise SolverError(f"Training diverges with steps={self.steps}. Set it lower.")
        self.log("loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: Batch, index: int = 0, loader: int = 0) -> Tensor:
        loss = self.loss(batch)
        self.log("val_loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.trained.fill_(True)  # here, since checkpoints are written before the batch's last hook

    def on_train_batch_end(self, outputs: Any, *_: Any) -> None:
        if self._course and self._course.is_over_after(outputs["loss"].item()):
            self.trainer.should_stop = True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Both kinds have arrays of the same shapes, which mean different things."""
        if (kind := checkpoint.get("hyper_parameters", {}).get("kind")) != self.kind:
            raise InputError(
                f"The checkpoint holds the forecaster {kind!r}, and this one is {self.kind!r}. "
                "Open it with Forecaster.load_from_checkpoint."
            )


class _Course:
    """Counts the steps of the default training, and reports the mean loss of each fifth."""

    def __init__(self, steps: int, progress: Progress) -> None:
        self._steps, self._progress, self._taken = steps, progress, 0
        self._losses: list[float] = []

    def is_over_after(self, loss: float) -> bool:
        self._taken += 1
        self._losses.append(loss)
        if self._taken % max(self._steps // 5, _FEWEST_REPORTED) == 0:
            self._progress(f"Iteration {self._taken}: loss {np.mean(self._losses):.3g}.")
            self._losses.clear()
        return self._taken >= self._steps


def diverged(time: float) -> str:
    return (
        f"The forecast diverges after {time:g} ms. Train on more data, with currents like these "
        "and a broadband part, or try the other forecaster."
    )
