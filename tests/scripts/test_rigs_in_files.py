"""`fit` and `design` on recordings that went through a rig."""

import re

import numpy as np
import pytest
from scipy import signal

from odesim import ReadSettings, read_recordings, read_stimulus

SATURATING = "candidates=[opsin3_hill,opsin4_hill,opsin6_hill]"
FILTER_HZ = 500


@pytest.fixture
def filtered_steps(tmp_path):
    """The two-state model's closed form through SciPy's Bessel filter, with a holding current."""
    time = np.arange(20_000) * 0.005
    bessel = signal.bessel(4, 2 * np.pi * FILTER_HZ / 1000, analog=True, norm="mag")
    (tmp_path / "cell").mkdir()
    for n, level in enumerate((0.5, 8.0)):
        rate = 0.2 * level + 0.1
        rise = 0.2 * level / rate * -np.expm1(-rate * np.clip(time - 10, 0, 30))
        current = -2 * rise * np.exp(-0.1 * np.clip(time - 40, 0, None))
        seen = signal.lsim(bessel, current, time)[1] - 0.05 * (n + 1)
        seen += 0.002 * np.random.default_rng(n).standard_normal(len(time))
        table = np.c_[time, level * ((time >= 10) & (time < 40)), seen][::20]
        header = "time_ms,light,current_nA"
        np.savetxt(tmp_path / f"cell/{n}.csv", table, delimiter=",", header=header, comments="")


@pytest.mark.usefixtures("filtered_steps")
def test_a_stated_filter_gives_the_rates_that_a_bare_fit_misses(
    odesim, tmp_path, write_model, read_result
):
    write_model()
    fit = ("fit", "model=two.yaml", "data=cell")
    odesim.succeeds(*fit, f"amplifier.filter_hz={FILTER_HZ}", "out=stated")
    odesim.succeeds(*fit, "fit.artefacts=none", "out=bare")
    stated, bare = (read_result(tmp_path / name) for name in ("stated", "bare"))
    assert stated["parameters"] == pytest.approx({"k_open": 0.2, "k_close": 0.1, "g": -2}, rel=0.01)
    assert {name: one["source"] for name, one in stated["artefacts"].items()} == {
        "filter_hz": "stated",
        "holding": "fitted",
    }
    assert stated["artefacts"]["holding"]["value"] == pytest.approx(-0.075, rel=0.02)
    assert bare["artefacts"] == {}
    assert bare["parameters"]["k_open"] != pytest.approx(0.2, rel=0.1)


@pytest.mark.usefixtures("filtered_steps")
@pytest.mark.parametrize(
    ("key", "named"),
    [
        ("amplifier.filter_hz=2", "filter_hz"),
        ("amplifier.series_mohm=-1", "series_mohm"),
        ("amplifier.membrane_pf=2e-11", "membrane_pf"),
        ("fit.artefacts=nothing", "none"),
    ],
)
def test_an_impossible_rig_is_refused(odesim, key, named):
    assert named in odesim.refuses("fit", "model=opsin3", "data=cell", key)


def test_the_chrimson_file_needs_no_key_but_its_channel(odesim, tmp_path, read_result, shared_data):
    file = shared_data / "chrimson" / "18n270027_1.abf"
    odesim.succeeds("design", SATURATING, f"data={file}", "read.output=1", "out=run")
    run = tmp_path / "run"
    result = read_result(run)
    low_pass = result["candidates"]["opsin4_hill"]["artefacts"]["filter_hz"]
    assert (low_pass["value"], low_pass["source"]) == (2000, "read")
    assert result["ranking"][0] != "opsin3_hill"
    # Its baseline wanders, so slopes help every model alike, and explain no lead.
    assert "a drift could" not in result["summary"]
    errors = []
    for n, recording in enumerate(read_recordings(file, ReadSettings(output=1)), start=1):
        stored, time = np.load(run / f"predictions/{n:03d}.npz"), recording.stimulus.time
        predicted = stored["output"][list(stored["models"]).index("opsin4_hill")]
        errors.append((predicted - recording.output)[(time >= 1190) & (time < 1390)])
    assert np.sqrt(np.mean(np.square(errors))) <= 4.5
    light = read_stimulus(run / "next_stimulus.csv").input
    assert 0 == light.min() < light.max() <= 3.5


def test_the_ranking_on_chr2_says_what_a_rigs_lag_does_to_the_lead(
    odesim, tmp_path, read_result, shared_data
):
    odesim.succeeds("design", SATURATING, f"data={shared_data / 'chr2'}", "out=run")
    result = read_result(tmp_path / "run")
    assert result["ranking"] == ["opsin6_hill", "opsin4_hill", "opsin3_hill"]
    assert "The lead of opsin6_hill over opsin4_hill survives a rig's lag" in result["summary"]
    # Fits behind stated lags from 0.1 to 1.5 ms, each from 256 starts, are best at 0.7 to 1 ms.
    lag = re.search(r"But a rig that lags by (\S+) ms in all would explain", result["summary"])
    assert 0.6 <= float(lag[1]) <= 1
    assert "A verdict tolerates 0.50%" in result["summary"]
    assert "The rests between sweeps are unknown" in result["summary"]


@pytest.mark.usefixtures("filtered_steps")
def test_clampex_gets_volts_where_the_light_is_calibrated(odesim, tmp_path):
    (tmp_path / "led.txt").write_text("drive (V),light (mW)\n10,1\n")
    design = ("design", "pair=3v4", "data=cell", "read.calibration=led.txt", "fit.starts=8")
    refused = odesim(*design, "stimulus.high=2")
    assert refused.status == 2 and "goes beyond" in refused.err
    odesim.succeeds(*design, "out=run")
    odesim.succeeds("export", "run=run", "out=exported")
    assert read_stimulus(tmp_path / "run/next_stimulus.csv").input.max() == pytest.approx(0.8)
    for name in ("run/next_stimulus.atf", "exported/stimulus.atf"):
        drive = read_stimulus(tmp_path / name)
        assert (drive.input.max(), drive.channel.unit) == (pytest.approx(8), "V")
