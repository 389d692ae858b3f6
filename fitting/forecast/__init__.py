"""Forecasters: models of a neuron that are learnt from its voltage and injected current alone."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.fitting.forecast.base import Forecaster
    from odesim.fitting.forecast.files import load_forecaster, save_forecaster
    from odesim.fitting.forecast.learning import prepare_forecaster, train_forecaster
    from odesim.fitting.forecast.scoring import Score, hold_out, score
    from odesim.fitting.forecast.settings import ForecastSettings

__all__ = [
    "ForecastSettings",
    "Forecaster",
    "Score",
    "hold_out",
    "load_forecaster",
    "prepare_forecaster",
    "save_forecaster",
    "score",
    "train_forecaster",
]

_HOMES = {
    "files": ("load_forecaster", "save_forecaster"),
    # Through this file, so that `Forecaster` knows its kinds when it opens a checkpoint.
    "learning": ("Forecaster", "prepare_forecaster", "train_forecaster"),
    "scoring": ("Score", "hold_out", "score"),
    "settings": ("ForecastSettings",),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
