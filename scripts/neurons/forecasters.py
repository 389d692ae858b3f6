"""How `forecast` and `mpc` come by their forecaster: the keys of `keys/forecaster`."""

from typing import TYPE_CHECKING, Any

from odesim.errors import check_choice
from odesim.fitting import forecast
from odesim.fitting.forecast.experiment import Experiment, check_record
from odesim.fitting.forecast.files import forecaster_file
from odesim.fitting.forecast.settings import FORECASTERS, ForecastSettings
from odesim.recording import Recording
from odesim.scripts.console import say
from odesim.scripts.settings import section

if TYPE_CHECKING:
    from odesim.fitting.forecast import Forecaster


def training_settings(config: dict[str, Any]) -> ForecastSettings:
    """It checks the other keys too, without torch."""
    check_choice("forecaster", config["forecaster"], FORECASTERS)
    check_record(config["training_ms"], config["broadband"], "training_ms")
    if config["saved"] is not None:
        forecaster_file(config["saved"])
    return section(config, "train", ForecastSettings)


def obtain(config: dict[str, Any], source: Experiment | list[Recording]) -> "Forecaster":
    """The forecaster of `saved=`, or else a new one, from a simulated neuron or recordings."""
    if config["saved"] is not None:
        return forecast.load_forecaster(config["saved"])
    kind, seed, settings = config["forecaster"], config["seed"], training_settings(config)
    if isinstance(source, Experiment):
        source = [source.record(config["training_ms"], seed, config["broadband"])]
    return forecast.train_forecaster(source, kind, settings, seed=seed, progress=say)


def describe(forecaster: "Forecaster") -> dict[str, Any]:
    return {
        "forecaster": forecaster.kind,
        "units": len(forecaster.table),
        "dimension": len(forecaster.projection),
        "dt_ms": forecaster.dt,
        "current_unit": forecaster.unit,
        "input_gain": forecaster.gain,
    }
