import numpy as np
import pytest

from odesim import load_model, read_recordings, read_stimulus
from odesim.solvers import respond


@pytest.fixture(autouse=True)
def cell(write_step):
    write_step("cell/dim.csv", level=0.5, noise=0.002)
    write_step("cell/bright.csv", level=2.0, noise=0.002)


def test_a_fit_recovers_the_rates_and_writes_a_model_with_the_stated_error(
    odesim, tmp_path, write_model, read_result
):
    write_model(name="α & $b$", k_open=3.0)
    odesim.succeeds("fit", "model=two.yaml", "data=cell", "out=run")
    result = read_result(tmp_path / "run")
    assert result["parameters"] == pytest.approx({"k_open": 0.2, "k_close": 0.1, "g": -2}, rel=0.01)
    fitted = load_model(tmp_path / "run" / "fitted.yaml")
    errors = [r.output - respond(fitted, r.stimulus) for r in read_recordings(tmp_path / "cell")]
    assert result["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "Fit of α &amp; $b$" in page
    assert page.count("<img") == 2
    low, high = result["uncertainty"]["intervals"]["k_close"]
    assert 0.099 < low < result["parameters"]["k_close"] < high < 0.101
    assert "95% interval" in page
    assert "The data identify every free parameter." in page


def test_design_ranks_the_true_model_first_and_keeps_to_the_recorded_range(
    odesim, tmp_path, write_model, read_result
):
    write_model()
    rival = write_model("blind.yaml", "blind")
    rival.write_text(rival.read_text().replace("k_open * u", "k_open * tanh(100 * u)"))
    odesim.succeeds("design", "candidates=[blind.yaml,two.yaml]", "data=cell", "out=run")
    run = tmp_path / "run"
    result = read_result(run)
    assert result["ranking"] == ["two", "blind"]
    assert result["candidates"]["two"]["rmse"] == pytest.approx(0.002, rel=0.1)
    stimulus = read_stimulus(run / "next_stimulus.csv")
    assert (run / "next_stimulus.atf").read_text().startswith("ATF")
    assert 0 <= stimulus.input.min() < stimulus.input.max() <= 2
    one, other = (
        respond(load_model(run / f"models/{n}.yaml"), stimulus) for n in result["ranking"]
    )
    assert np.load(run / "predictions/next.npz")["band"].shape == (2, len(stimulus))
    assert result["design"]["separation"] == pytest.approx(np.sqrt(np.mean((one - other) ** 2)))


def test_a_design_for_precision_serves_the_model_that_ranks_first(
    odesim, tmp_path, write_model, read_result
):
    write_model()
    rival = write_model("blind.yaml", "blind")
    rival.write_text(rival.read_text().replace("k_open * u", "k_open * tanh(100 * u)"))
    keys = ["data=cell", "design.criterion=precision", "fit.starts=8", "out=run"]
    odesim.succeeds("design", "candidates=[blind.yaml,two.yaml]", *keys)
    result = read_result(tmp_path / "run")
    assert result["design"]["models"] == ["two"]
    assert "sharpens the parameters of two" in result["summary"]


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("fit model=opsin3 data=cell fit.starts=0", "starts"),
        ("fit model=opsin3 data=cell fit.optimizer=sgd", "sgd"),
        ("fit model=opsin3 data=cell fit.solver=fast", "fast"),
        ("design candidates=[opsin3] data=cell", "at least two"),
        ("design candidates=[opsin3,opsin3] data=cell", "its own name"),
        ("design pair=3v4 data=cell stimulus.high=-1", "high"),
        ("design pair=3v4 data=cell stimulus.energy_floor=1e9", "energy_floor"),
    ],
)
def test_an_impossible_setting_is_refused_before_any_fit(odesim, tmp_path, words, remedy):
    assert remedy in odesim.refuses(*words.split())
    assert not (tmp_path / "runs").exists()
