"""From recordings to a trained forecaster."""

import warnings
from collections.abc import Sequence

import numpy as np

from odesim.errors import InputError, check_choice
from odesim.fitting.forecast.base import Forecaster, Progress
from odesim.fitting.forecast.embedding import embed
from odesim.fitting.forecast.mlp import MLP
from odesim.fitting.forecast.rbf import RBF
from odesim.fitting.forecast.settings import FORECASTERS, MOST_DIMENSIONS, ForecastSettings
from odesim.fitting.forecast.spikes import spike_times
from odesim.fitting.forecast.windows import Stretches, stretches
from odesim.recording import Recording

KINDS: dict[str, type[Forecaster]] = {kind.kind: kind for kind in (RBF, MLP)}
_SAMPLES_PER_UNIT, _FEWEST_SAMPLES = 20, 500


def train_forecaster(
    recordings: Sequence[Recording],
    kind: str = "rbf",
    settings: ForecastSettings | None = None,
    *,
    seed: int = 0,
    progress: Progress = lambda line: None,
) -> Forecaster:
    """Learn an "rbf" or an "mlp" from current-clamp recordings with spikes in them."""
    check_choice("forecaster", kind, FORECASTERS)
    settings = settings or ForecastSettings()
    data = stretches(recordings)
    span = _check(data, settings)
    projection, linear = embed(data, settings)
    progress(
        f"Training an {kind.upper()} on {len(data):,} samples, in {len(projection)} dimensions."
    )
    size = settings.units + len(linear)
    forecaster = KINDS[kind](
        data.dt,
        data.unit,
        span,
        projection=projection,
        linear=linear,
        table=np.zeros((settings.units, len(projection) + 1)),
        readout=np.zeros(size),
        covariance=np.zeros((size, size)),
    )
    forecaster.learn(data.windows(forecaster.length), settings, seed, progress)
    if forecaster.gain <= 0:
        warnings.warn(
            "In this forecaster, current does not raise the voltage, so it cannot steer a cell. "
            "Train on a current with a broadband part.",
            stacklevel=2,
        )
    return forecaster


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
