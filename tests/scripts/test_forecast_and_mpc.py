import dataclasses
from pathlib import Path

import numpy as np
import pytest

from odesim import write_recording
from odesim.control.mpc import MPCSettings
from odesim.control.mpc.settings import Drift
from odesim.fitting.forecast import ForecastSettings, load_forecaster
from odesim.fitting.forecast.experiment import Experiment
from odesim.scripts.cli.config import Composer

STORED = Path(__file__).parents[1] / "fitting" / "forecast" / "format_1.json"
QUICK = ("training_ms=1000", "train.units=16", "train.folds=3")


def test_the_commands_defaults_are_the_librarys():
    config = Composer("mpc").compose({})[0]
    for key, settings in (("mpc", MPCSettings), ("train", ForecastSettings), ("drift", Drift)):
        assert config[key] == dataclasses.asdict(settings())


def test_the_papers_experiment_has_the_weights_of_its_table_1():
    composer = Composer("mpc")

    def weights(neuron, target):
        config = composer.compose({"experiment": "paper_mpc", "neuron": neuron, "target": target})
        return tuple(config[0]["mpc"][key] for key in ("q", "s", "r", "horizon"))

    assert weights("cs_1", "cs_2") == weights("cs_1", "spikes") == (5, 1, 7, 5)
    assert weights("cs_2", "cs_1") == weights("cs_2", "cs_2") == (1, 0, 100, 5)
    assert weights("cs_2", "spikes") == (5, 1, 50, 5)


def test_forecast_scores_what_it_stores_beside_the_true_neuron(odesim, tmp_path, read_result):
    odesim.succeeds("forecast", "experiment=paper_forecast", *QUICK, "test_ms=300", "out=run")
    result = read_result(tmp_path / "run")
    _, voltage, forecast = np.load(tmp_path / "run" / "traces.npz")["001"]
    assert result["mse"] == pytest.approx(np.mean((voltage - forecast) ** 2))
    assert result["claims"][0]["holds"] == (result["mse"] <= 1.5 * result["true_neuron"]["mse"])
    assert load_forecaster(tmp_path / "run").gain == result["input_gain"]
    assert "The true neuron" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


def test_a_users_file_is_split_and_a_saved_forecaster_is_scored_on_all_of_it(
    odesim, tmp_path, read_result
):
    write_recording(tmp_path / "cell.csv", Experiment("cs_2").record(800, broadband=20))
    odesim.succeeds("forecast", "data=cell.csv", *QUICK, "out=first")
    odesim.succeeds("forecast", "data=cell.csv", "saved=first", "out=second")
    length = load_forecaster(tmp_path / "first").length
    samples = [read_result(tmp_path / run)["held_out"]["samples"] for run in ("first", "second")]
    assert samples == [2000 - length, 8000 - length]
    words = ("forecast", "data=cell.csv", "saved=first", "read.downsample=2", "out=third")
    finished = odesim(*words)
    assert finished.status == 2
    assert "step of 0.2 ms, and the forecaster's is 0.1 ms" in finished.err
    assert not (tmp_path / "third").exists()


def test_mpc_reports_every_controller_and_the_papers_claims(odesim, tmp_path, read_result):
    words = ("neuron=cs_2", "target=spikes", "trials=2", "duration_ms=60", "drift.by=0.3")
    odesim.succeeds("mpc", *words, f"saved={STORED}", "claims=true", "gain=2", "out=run")
    result = read_result(tmp_path / "run")
    traces = np.load(tmp_path / "run" / "traces.npz")
    names = ["mpc", "adaptive", "open_loop", "proportional", "proportional_fixed", "pulses"]
    assert list(result["controllers"]) == names
    for name, measure in result["controllers"].items():
        first = np.mean((traces[name][0] - traces["target"]) ** 2)
        assert measure["trials"]["mse"][0] == pytest.approx(first)
        assert 0 <= measure["isi_distance"] <= 1 and 0 <= measure["spike_distance"] <= 1
    assert 0 < result["step_us"]["median"] <= result["step_us"]["p99"]
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert len(result["claims"]) == 3
    assert all(claim["claim"] in page for claim in result["claims"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("forecast neuron=hh", "cs_1, cs_2"),
        ("forecast neuron=cs_1 data=cell.csv", "both set"),
        ("forecast forecaster=lstm", "rbf, mlp"),
        ("forecast training_ms=20", "too short"),
        ("forecast saved=nowhere", "not a forecaster"),
        ("mpc target=spike", 'Did you mean "spikes"?'),
        ("mpc trials=0", "trials is 0"),
        ("mpc duration_ms=1e9", "fewer trials"),
        ("mpc drift.parameter=gNa", 'Did you mean "g_Na"?'),
        ("mpc mpc.delay=2", "delay is 2"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(odesim, tmp_path, words, message):
    assert message in odesim.refuses(*words.split(), "out=run")
    assert not (tmp_path / "run").exists()
