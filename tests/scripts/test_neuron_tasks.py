import numpy as np
import pytest

from odesim import load_model, read_stimulus, simulate
from odesim.control.spiking import transcription
from odesim.fitting.identification import ClampSettings, clamp_experiment


def test_the_written_stimulus_fires_the_written_cell_on_time(odesim, tmp_path, read_result):
    odesim.succeeds("spike", "neuron=hh", "opsin=chr2_4", "u_max=1", "tradeoff=3", "out=run")
    result, stimulus = read_result(tmp_path / "run"), read_stimulus(tmp_path / "run/stimulus.csv")
    assert result["spike_time_ms"] == pytest.approx(1.990, rel=0.002)
    voltage = simulate(load_model(tmp_path / "run/cell.yaml"), stimulus.input, stimulus.dt)
    crossing = stimulus.time[(voltage >= 90).numpy().argmax()]
    assert crossing == pytest.approx(result["spike_time_ms"], abs=stimulus.dt)
    times = [point["spike_time_ms"] or np.inf for point in result["tradeoff"]]
    assert len(times) == 4 and times == sorted(times, reverse=True)


@pytest.mark.needs("ipopt")
def test_no_spike_and_a_failed_solve_are_named(odesim, tmp_path, read_result, monkeypatch):
    monkeypatch.setitem(transcription._OPTIONS, "max_iter", 1)
    for outcome, key in (("no_spike", "u_max=0.001"), ("failed", "method=transcription")):
        odesim.succeeds("spike", "neuron=fhn", key, f"out={outcome}")
        result = read_result(tmp_path / outcome)
        assert (result["outcome"], result["spike_time_ms"]) == (outcome, None)
        assert not (tmp_path / outcome / "stimulus.csv").exists()


def test_identify_reports_its_errors_against_a_simulated_cell(odesim, tmp_path, read_result):
    odesim.succeeds("identify", "neuron=hh", "clamp.duration_ms=1000", "realisations=2", "out=run")
    result = read_result(tmp_path / "run")
    assert result["snr_db"] == pytest.approx(30.8, abs=0.3)
    assert result["relative_error"]["g_K"] == pytest.approx(
        abs(result["parameters"]["g_K"] / 36 - 1)
    )
    assert result["contraction"]["contracting"] and result["realisations"]["right_channels"] == 2


def test_a_recording_in_volts_and_nanoamperes_gives_picofarads(odesim, tmp_path, read_result):
    recording = clamp_experiment(load_model("hh"), ClampSettings(duration_ms=150))
    # A cell of 20 pF, with its voltage in the column of the input.
    table = np.c_[recording.stimulus.time, recording.output / 1000, recording.stimulus.input / 50]
    np.savetxt(
        tmp_path / "cell.csv", table, delimiter=",", header="t (ms),Vm (V),Im (nA)", comments=""
    )
    odesim.succeeds("identify", "data=cell.csv", "scheme=euler", "clamp.gain=1000", "out=run")
    result = read_result(tmp_path / "run")
    assert (result["library"], result["units"]["C"]) == ("hh", "pF")
    assert result["contraction"]["contracting"]
    values = load_model(tmp_path / "run/fitted.yaml").values()
    assert [values[k] for k in ("C", "g_Na", "E_K")] == pytest.approx([20, 2400, -77], rel=0.01)


def test_a_blind_fit_recovers_a_neuron_and_stores_it(odesim, tmp_path):
    truth = load_model("fhn").with_values({"a": 0.9, "b": 0.6, "c": 0.12})
    current = np.random.default_rng(0).uniform(-0.5, 1, 10).repeat(20)
    table = np.c_[0.5 * np.arange(200), current, simulate(truth, current, 0.5).detach()]
    np.savetxt(
        tmp_path / "cell.csv", table, delimiter=",", header="time_ms,input,output", comments=""
    )
    odesim.succeeds(
        "fit", "model=fhn", "data=cell.csv", "fit.blind=true", "fit.starts=16", "out=run"
    )
    assert load_model(tmp_path / "run/fitted.yaml").values() == pytest.approx(
        truth.values(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("identify experiment=example2", "gain_bounds"),
        ("identify experiment=example4 realisations=1 clamp.duration_ms=200", "neurons"),
        ("identify experiment=voltage_noise realisations=1 clamp.duration_ms=100", "rows"),
        ("identify clamp.sigma=0 clamp.duration_ms=50", "notes"),
        ("spike experiment=morris_lecar", "cases"),
    ],
)
def test_a_study_gives_its_results_and_plots(odesim, tmp_path, read_result, words, key):
    odesim.succeeds(*words.split(), "out=run")
    assert read_result(tmp_path / "run")[key]
    assert "svg" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_the_tables_study_runs_without_ipopt(odesim, tmp_path, read_result, monkeypatch):
    monkeypatch.setattr("odesim.scripts.tasks.spike.light_studies.find_spec", lambda name: None)
    odesim.succeeds("spike", "experiment=spike_tables", "out=run")
    result = read_result(tmp_path / "run")
    assert len(result["rows"]) == 32 and result["from_paper"] < 0.005
    assert all(row["check"]["reproduced"] and row["check"]["optimal"] for row in result["rows"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("spike neuron=opsin3", "no neuron"),
        ("spike opsin=hh", "no opsin"),
        ("spike u_max=-1", "u_max"),
        ("spike values.g_opsn=1", "g_opsin"),
        ("identify neuron=fhn", "ohmic"),
        ("identify neuron=hh data=cell.csv", "data="),
        ("identify clamp.duration_ms=1e9", "samples"),
        ("identify clamp.gain=500 clamp.duration_ms=50", "It does with clamp.dt_ms="),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(odesim, tmp_path, words, cause):
    assert cause in odesim.refuses(*words.split(), "out=run")
    assert not (tmp_path / "run/result.json").exists()


def test_a_value_of_the_opsin_reaches_the_cell(odesim, tmp_path):
    words = ("neuron=fhn", "opsin=opsin3", "values.opsin.theta1=3", "tradeoff=0", "out=run")
    odesim.succeeds("spike", *words)
    assert load_model(tmp_path / "run/cell.yaml").values()["opsin.theta1"] == 3
