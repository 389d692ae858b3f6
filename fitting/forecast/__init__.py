"""Forecasters: models of a neuron that are learnt from its voltage and injected current alone."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.fitting.forecast.base import Forecaster
    from odesim.fitting.forecast.experiment import Experiment
    from odesim.fitting.forecast.files import load_forecaster, save_forecaster
    from odesim.fitting.forecast.learning import train_forecaster
    from odesim.fitting.forecast.scoring import hold_out, score
    from odesim.fitting.forecast.settings import ForecastSettings
    from odesim.fitting.forecast.spikes import isi_distance, spike_distance, spike_times

__all__ = [
    "Experiment",
    "ForecastSettings",
    "Forecaster",
    "hold_out",
    "isi_distance",
    "load_forecaster",
    "save_forecaster",
    "score",
    "spike_distance",
    "spike_times",
    "train_forecaster",
]

_HOMES = {
    "base": ("Forecaster",),
    "experiment": ("Experiment",),
    "files": ("load_forecaster", "save_forecaster"),
    "learning": ("train_forecaster",),
    "scoring": ("hold_out", "score"),
    "settings": ("ForecastSettings",),
    "spikes": ("isi_distance", "spike_distance", "spike_times"),
}
__getattr__ = on_first_use(__name__, _HOMES)
