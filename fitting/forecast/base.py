"""The one type that every forecaster has."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from odesim.errors import InputError, SolverError
from odesim.fitting.forecast.compiled import run_free
from odesim.fitting.forecast.settings import ForecastSettings
from odesim.fitting.forecast.windows import Windows, stretches
from odesim.fitting.training import StagedModule, train
from odesim.recording import Array, Recording

Progress = Callable[[str], None]
_CHUNK = 2048  # rows whose features fit in the processor's cache
_ADAPTING_RIDGE = 1e-7


class Forecaster(StagedModule):
    """V[n+1] = V[n] + readout · features(window), with voltages in mV and I[n] held from n to n+1.

    The features are one layer of nonlinear units on an embedding of the window, and a few linear
    ones. A subclass says what a unit is, and how it learns.

    Attributes:
        dt: The sample step, in ms.
        unit: Of the current.
        span: The least and the greatest voltage in training.
        projection, linear: Take a window to the embedding, and to the linear features.
        table: A row for each unit, one longer than the embedding.
        covariance: Of the readout, for one sample of unit noise. It scales the steps of adaptation.
    """

    kind: ClassVar[str]
    ARRAYS = ("projection", "linear", "table", "readout", "covariance")
    projection: Tensor
    linear: Tensor
    covariance: Tensor

    def __init__(self, dt: float, unit: str, span: tuple[float, float], **arrays: Any) -> None:
        super().__init__()
        self.dt, self.unit, self.span = dt, unit, span
        tensors = {name: torch.tensor(np.array(arrays[name], float)) for name in self.ARRAYS}
        self.table = nn.Parameter(tensors.pop("table"))
        self.readout = nn.Parameter(tensors.pop("readout"))
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor:
        """(..., units) from the embedding (..., dimension). The compiled code is traced from it."""
        raise NotImplementedError

    def training_data(
        self,
        windows: Windows,
        settings: ForecastSettings,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Iterator[None]:
        """Set `table`, `readout` and `covariance`, in stages."""
        raise NotImplementedError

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
        for start in range(0, len(windows), _CHUNK):
            part = windows[start : start + _CHUNK]
            with torch.no_grad():
                features = self.features(torch.from_numpy(part.rows)).numpy()
            weighted = features.T * (1 if weights is None else weights[start : start + _CHUNK])
            gram += weighted @ features
            moment += weighted @ part.change
        return gram, moment

    def set_covariance(self, windows: Windows) -> None:
        gram = self.moments(windows)[0] / len(windows)
        self.assign(covariance=np.linalg.inv(gram + _ADAPTING_RIDGE * np.eye(len(gram))))

    def assign(self, **arrays: np.ndarray) -> None:
        with torch.no_grad():
            for name, values in arrays.items():
                getattr(self, name).copy_(torch.from_numpy(values))

    def learn(
        self, windows: Windows, settings: ForecastSettings, seed: int, progress: Progress
    ) -> None:
        self._training_data = self.training_data(
            windows, settings, np.random.default_rng(seed), progress
        )
        try:
            train(self)
        finally:  # generators would keep the data alive, and the module from being copied
            self._training_data = self._stages = iter(())
            self.trainer = None

    def stages(self) -> Iterator[None]:
        return self._training_data

    def configure_optimizers(self) -> None:
        """There is none here, since the stages of training bring their own."""


def diverged(time: float) -> str:
    return (
        f"The forecast diverges after {time:g} ms. Train on more data, with currents like these "
        "and a broadband part, or try the other forecaster."
    )
