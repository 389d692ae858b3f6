"""From recordings to a trained forecaster."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch
from pytorch_lightning import Trainer

from odesim.errors import InputError, check_choice
from odesim.fitting.forecast.base import Forecaster, Progress
from odesim.fitting.forecast.dataset import Examples
from odesim.fitting.forecast.embedding import embed
from odesim.fitting.forecast.mlp import MLP
from odesim.fitting.forecast.rbf import RBF
from odesim.fitting.forecast.settings import FORECASTERS, MOST_DIMENSIONS, ForecastSettings
from odesim.fitting.forecast.spikes import spike_times
from odesim.fitting.forecast.windows import Stretches, stretches
from odesim.recording import Recording

KINDS: dict[str, type[Forecaster]] = {kind.kind: kind for kind in (RBF, MLP)}
_SAMPLES_PER_UNIT, _FEWEST_SAMPLES = 20, 500


@torch.inference_mode(False)
def train_forecaster(
    recordings: Sequence[Recording],
    kind: str = "rbf",
    settings: ForecastSettings | None = None,
    *,
    seed: int = 0,
    progress: Progress = lambda line: None,
    trainer: Trainer | None = None,
    validation: Sequence[Recording] = (),
) -> Forecaster:
    """Learn an "rbf" or an "mlp" from current-clamp recordings with spikes in them.

    Args:
        progress: Is given a line of text after each stage.
        trainer: A Lightning `Trainer`, for its callbacks and loggers. Its limits and callbacks can
            end the training sooner than the settings would, but not later.
        validation: Recordings on which "val_loss" is logged after each epoch.

    Raises:
        InputError: If nothing can be learnt from the recordings, with the reason.
    """
    rng, data = np.random.default_rng(seed), stretches(recordings)
    forecaster = _blank(data, kind, settings or ForecastSettings())
    held_out = forecaster.dataset(validation) if validation else None
    progress(
        f"Training an {kind.upper()} on {len(data):,} samples, in {len(forecaster.projection)} "
        "dimensions."
    )
    forecaster.learn(_prepare(forecaster, data, rng, progress), rng, progress, trainer, held_out)
    if forecaster.gain <= 0:
        warnings.warn(
            "In this forecaster, current does not raise the voltage, so it cannot steer a cell. "
            "Train on a current with a broadband part.",
            stacklevel=2,
        )
    return forecaster


def prepare_forecaster(
    recordings: Sequence[Recording],
    kind: str = "rbf",
    settings: ForecastSettings | None = None,
    *,
    seed: int = 0,
) -> Forecaster:
    """An untrained "rbf" or "mlp", for your own `Trainer` and `DataLoader`.

    Its embedding and units are chosen from the recordings, as `train_forecaster` chooses them.

    Raises:
        InputError: If nothing can be learnt from the recordings, with the reason.
    """
    data = stretches(recordings)
    forecaster = _blank(data, kind, settings or ForecastSettings())
    _prepare(forecaster, data, np.random.default_rng(seed), lambda line: None)
    return forecaster


def _blank(data: Stretches, kind: str, settings: ForecastSettings) -> Forecaster:
    """One that has its embedding, and zeros for the rest."""
    check_choice("forecaster", kind, FORECASTERS)
    span = _check(data, settings)
    projection, linear = embed(data, settings)
    size = settings.units + len(linear)
    return KINDS[kind](
        data.dt,
        data.unit,
        span,
        settings=asdict(settings),
        projection=projection,
        linear=linear,
        table=np.zeros((settings.units, len(projection) + 1)),
        readout=np.zeros(size),
        covariance=np.zeros((size, size)),
    )


def _prepare(
    forecaster: Forecaster, data: Stretches, rng: np.random.Generator, progress: Progress
) -> Examples:
    examples = Examples(data.windows(forecaster.length), forecaster.steps)
    forecaster.prepare(examples, rng, progress)
    forecaster.set_covariance(examples.windows)
    return examples


def _check(data: Stretches, settings: ForecastSettings) -> tuple[float, float]:
    """Refuse data that nothing can be learnt from. Returns the range of the voltage."""
    needed = max(_FEWEST_SAMPLES, _SAMPLES_PER_UNIT * settings.units)
    runs = [run for run in data.runs if len(run[0]) > 2 * MOST_DIMENSIONS * settings.lag]
    if (samples := sum(len(voltage) for voltage, _ in runs)) < needed:
        raise InputError(
            f"The training data are too short: {samples:,} usable samples, where {settings.units} "
            f"units need {needed:,}. Give longer recordings, or fewer units."
        )
    voltage, current = (np.concatenate(signal) for signal in zip(*runs, strict=True))
    if not any(len(spike_times(v, data.dt, settings.threshold)) for v, _ in runs):
        raise InputError(
            f"The training data have no spikes: the voltage runs from {voltage.min():.3g} to "
            f"{voltage.max():.3g} mV, and never rises through {settings.threshold:g} mV. Give "
            "sweeps with spikes, or set the threshold (train.threshold)."
        )
    if np.ptp(np.concatenate([i[MOST_DIMENSIONS * settings.lag : -1] for _, i in runs])) == 0:
        raise InputError(
            f"The training current is {current[-1]:g} throughout, so its effect cannot be learnt. "
            "Give sweeps in which it changes, or choose the channel with read.input."
        )
    return float(voltage.min()), float(voltage.max())
