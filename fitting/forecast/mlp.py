"""The multilayer perceptron forecaster, trained on forecasts several samples long."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from odesim.errors import InputError, SolverError
from odesim.fitting.forecast.base import Forecaster, Progress
from odesim.fitting.forecast.settings import ForecastSettings
from odesim.fitting.forecast.windows import Windows

_BATCH, _STAGES, _LEARNING_RATE = 128, 5, 0.02
# A smaller ridge starts the readout with large weights that cancel, which Adam's steps upset.
_FIRST_RIDGE = 1e-4
_LINEAR_BEYOND_MV = 2.0


class MLP(Forecaster):
    """A row of the table is a hidden unit's weights, then its bias."""

    kind = "mlp"

    @staticmethod
    def activate(state: Tensor, table: Tensor) -> Tensor:
        return torch.tanh(state @ table[:, :-1].T + table[:, -1])

    def training_data(
        self,
        windows: Windows,
        settings: ForecastSettings,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Iterator[None]:
        steps, length = settings.steps, self.length
        starts = np.flatnonzero(windows.age >= steps - 1) - (steps - 1)
        if not len(starts):
            raise InputError(f"The sweeps are too short for steps={steps}. Set it lower.")
        # Spikes are brief and hold most of what there is to learn, so they are drawn more often.
        activity = abs(windows.change[starts + steps // 2])
        chances = np.cumsum(activity + activity.mean())

        def draw(count: int) -> np.ndarray:
            return starts[np.searchsorted(chances, rng.uniform(0, chances[-1], count))]

        # Each unit begins with its steep part on a state that the cell visits.
        states = windows.rows[draw(settings.units) + steps // 2] @ self.projection.numpy().T
        weights = rng.standard_normal(states.shape) / (2 * np.sqrt(states.shape[1]))
        self.assign(table=np.column_stack([weights, -(weights * states).sum(axis=1)]))
        gram, moment = self.moments(windows)
        ridge = len(windows) * np.eye(len(gram))
        self.assign(readout=np.linalg.solve(gram + _FIRST_RIDGE * ridge, moment))

        optimizer = torch.optim.Adam(self.parameters(), _LEARNING_RATE)
        rows, after = torch.from_numpy(windows.rows), torch.from_numpy(windows.after)
        for stage in np.array_split(range(settings.iterations), min(_STAGES, settings.iterations)):
            losses = []
            for iteration in stage:
                done = iteration / settings.iterations
                optimizer.param_groups[0]["lr"] = _LEARNING_RATE * min(20 * done + 0.01, 1 - done)
                ahead = torch.from_numpy(draw(_BATCH)[:, None] + np.arange(steps))
                first = rows[ahead[:, 0]]
                current = torch.cat([first[:, length + 1 : -1].flip(-1), rows[ahead, length]], -1)
                later = self(first[:, :length].flip(-1), current)
                # A spike one sample late must not outweigh the rest of its batch.
                loss = torch.nn.functional.huber_loss(later, after[ahead], delta=_LINEAR_BEYOND_MV)
                if not loss.isfinite():
                    raise SolverError(f"Training diverges with steps={steps}. Set it lower.")
                optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)
                optimizer.step()
                losses.append(loss.item())
            progress(f"Iteration {stage[-1] + 1}: loss {np.mean(losses):.3g} over {steps} steps.")
            yield
        optimizer.zero_grad()
        self.set_covariance(windows)
