"""`discriminate hardware=nidaq` and `odesim rig`, through the real client."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from odesim import load_model, read_recordings
from odesim.control import Discrimination
from odesim.hardware import NidaqSettings, SimulatedDevice, VirtualCell
from odesim.hardware.health import HealthLimits
from odesim.hardware.membrane_test import MembraneTest
from odesim.scripts.cli.config import Composer
from odesim.scripts.rigs.nidaq import describe_membrane
from odesim.scripts.store.run_folder import RunFolder

CARD = ("hardware=nidaq", "hardware.dark_gap_ms=0", "out=run")
SIMULATED = ("hardware.simulate=true", "hardware.speed=1000", "reference.noise=0.002")
RESUME = ("discriminate", "out=run", "resume=true")


@pytest.fixture
def rehearsal(small):
    return ("discriminate", *small, *CARD, *SIMULATED)


def stored(run):
    return {path: path.read_bytes() for path in [*run.glob("raw/*"), *run.glob("recordings/*")]}


def test_the_keys_have_the_librarys_defaults():
    config, _ = Composer("discriminate").compose({"hardware": "nidaq"})
    assert asdict(NidaqSettings()).items() - config["hardware"].items() == {
        ("simulated_clock", None)
    }
    assert asdict(HealthLimits()) == config["health"]


@pytest.mark.parametrize("cell", ["opsin3", "opsin4"])
def test_the_true_model_wins_and_every_raw_repeat_is_kept(
    odesim, rehearsal, tmp_path, read_result, cell
):
    assert "Live view: http://127.0.0.1:" in odesim.succeeds(*rehearsal, f"reference={cell}")
    result = read_result(tmp_path / "run")
    assert (result["outcome"], result["winner"], result["unit"]) == ("conclusive", cell, "nA")
    for one in result["rounds"]:
        raw = np.load(tmp_path / f"run/raw/{one['number']:03d}.npz")
        assert raw["sweeps"].shape == (5, 400 + 400)
        assert one["health"]["holding"] == pytest.approx(-0.02, abs=0.001)
        np.testing.assert_allclose(raw["sweeps"][:, 400:].mean(0) + 0.02, raw["output"], atol=1e-3)


def test_a_fixed_number_of_rounds_goes_past_the_verdict_which_a_lost_cell_leaves_standing(
    odesim, rehearsal, tmp_path, read_result
):
    odesim.succeeds(*rehearsal, "rounds=100", "hardware.fault=lost_cell", "hardware.fault_sweep=33")
    result = read_result(tmp_path / "run")
    assert (result["winner"], len(result["rounds"]), result["finished"]) == ("opsin4", 6, True)
    assert "The cell is lost in round 7: the holding current" in result["notes"][-1]
    (bad,) = result["rejected"]
    assert np.load(tmp_path / "run/rejected/007-1.npz")["sweeps"][-1].mean() < -1.9
    assert len(read_recordings(tmp_path / "run")) == 6
    assert bad["file"] in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_a_cell_lost_at_once_gives_a_report_and_no_winner(odesim, rehearsal, tmp_path, read_result):
    odesim.succeeds(*rehearsal, "hardware.fault=lost_cell", "hardware.fault_sweep=2")
    result = read_result(tmp_path / "run")
    assert (result["outcome"], result["rounds"]) == ("inconclusive", [])
    assert "cell is lost" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_a_card_fault_keeps_all_and_the_resumed_run_fits_nothing_twice(
    odesim, rehearsal, tmp_path, read_result, monkeypatch
):
    (tmp_path / "led.csv").write_text("volts,light\n10,10\n")
    line = odesim.refuses(*rehearsal, "hardware.fault=overrun", "hardware.calibration=led.csv")
    assert "-200279" in line and "resume=true" in line
    assert len(np.load(tmp_path / "run/unfinished/002-1.npz")["sweeps"]) == 2
    before, told, tell = stored(tmp_path / "run"), [], Discrimination.tell
    monkeypatch.setattr(Discrimination, "tell", lambda *a, **k: told.append(1) or tell(*a, **k))
    (tmp_path / "led.csv").unlink()
    odesim.succeeds(*RESUME, "max_rounds=2")
    assert len(before) == 2 and before.items() <= stored(tmp_path / "run").items()
    assert (len(told), len(read_result(tmp_path / "run")["rounds"])) == (1, 2)


def test_the_dose_limit_holds_across_a_resume(odesim, rehearsal, tmp_path, read_result):
    odesim.succeeds(*rehearsal, "max_rounds=1")
    (first,) = read_recordings(tmp_path / "run")
    spent = json.loads((tmp_path / "run/dose.json").read_text())["spent_s"]
    assert spent == pytest.approx(5 * 0.2 * first.stimulus.input.mean() / 10)
    odesim.succeeds(*RESUME, "max_rounds=9", f"hardware.max_dose_s={spent * 1.001}")
    result = read_result(tmp_path / "run")
    assert len(result["rounds"]) == 1 and "max_dose_s" in result["summary"]


def test_a_disk_that_fills_at_any_write_harms_nothing(odesim, small, tmp_path, monkeypatch):
    loop = ("discriminate", *small, "fit.starts=1", "design.iterations=1", "out=run")
    odesim.succeeds(*loop, "max_rounds=1")
    shutil.copytree(tmp_path / "run", tmp_path / "first")
    before, replace, left = stored(tmp_path / "run"), os.replace, [0]
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def filling(source, target):
        if Path(target).parts[0] == "run" and Path(target).name.startswith(left[0]):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", filling)
    for left[0] in ("config", "002.npz", "002.csv", "state", "result"):
        line = odesim.refuses(*RESUME, "max_rounds=2")
        assert "is full" in line and "resume=true" in line
        assert before.items() <= stored(tmp_path / "run").items()
        assert not list(tmp_path.glob("run/**/*.tmp"))
        if left[0] == "002.npz":
            rescued = np.load(re.search("from (.+?) to", line)[1])["output"]
    left[0] = "nothing"
    odesim.succeeds(*RESUME, "max_rounds=2")
    np.testing.assert_array_equal(np.load(tmp_path / "run/raw/002.npz")["output"], rescued)


def test_no_light_is_played_that_the_disk_has_no_room_for(odesim, rehearsal, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "is full" in odesim.refuses(*rehearsal)
    assert not (tmp_path / "run").exists()


def test_sigterm_in_the_light_ends_the_command_dark(odesim, small):
    def terminate():
        while not device.output() and time.monotonic() < deadline:
            time.sleep(0.001)
        if device.output():
            signal.raise_signal(signal.SIGTERM)

    deadline = time.monotonic() + 120
    with SimulatedDevice(VirtualCell(load_model("opsin4")), speed=0.2) as device:
        threading.Thread(target=terminate, daemon=True).start()
        server = f"hardware.server={device.settings.server}"
        finished = odesim(
            "discriminate", *small, *CARD, "first=box", server, "hardware.baseline_ms=0"
        )
        assert (finished.status, device.sweeps, device.output()) == (130, 1, 0)


def test_killed_runs_lose_nothing_and_reach_the_same_verdict(small):
    script = Path(__file__).parents[3] / "benchmarks/kills.py"
    printed = subprocess.check_output([sys.executable, script, "--kills=4", *small], text=True)
    assert "conclusive, opsin4" in printed and "4 kills in" in printed
    assert "lost: 0, repeated: 0, unused: 0, other verdicts: 0" in printed


@pytest.mark.parametrize(
    "bad",
    [
        "hardware.led_max_v=5",
        "stimulus.rest=1",
        "hardware.fault=gremlin",
        "hardware.input_channel=ai77",
        "hardware.max_dose_s=1e-9",
        "health.min_response=2",
        "rounds=0",
        "hardware.test_pulse_mv=50",
    ],
)
def test_an_impossible_bench_is_refused_and_leaves_no_folder(odesim, rehearsal, tmp_path, bad):
    odesim.refuses(*rehearsal, bad)
    assert not list(tmp_path.iterdir())


def test_the_rig_check_lists_the_card_and_measures_the_pulse(
    odesim, tmp_path, read_result, write_model
):
    write_model()
    printed = odesim.succeeds("rig", *SIMULATED, "reference.model=two.yaml", "out=run")
    assert "Dev1: odesim simulated card; ai0 to ai15, ao0 to ao1" in printed
    result = read_result(tmp_path / "run")
    assert result["response"] == pytest.approx(-2 * 0.2 / 0.3, abs=0.01)
    assert result["half_rise_ms"] == pytest.approx(np.log(2) / 0.3, abs=0.15)
    odesim.succeeds("rig", *SIMULATED, "pulse=0", "out=dark")
    assert read_result(tmp_path / "dark")["response"] is None


def test_the_rig_check_measures_the_clamp_and_reports_it(odesim, tmp_path, read_result):
    held = ("hardware.holding_mv=-60", "reference.artefacts=typical", "reference.series_mohm=5")
    printed = odesim.succeeds("rig", *SIMULATED, *held, "out=run")
    result = read_result(tmp_path / "run")
    assert (result["series_mohm"], result["membrane_pf"]) == pytest.approx((5, 25), rel=0.02)
    assert printed.count("series resistance of") == 1
    assert "series resistance of" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_a_stated_filter_that_the_transient_contradicts_gets_a_warning():
    found = MembraneTest("Found.", 3, 20, 2040)
    assert describe_membrane(found, {"amplifier": {"filter_hz": 2000}}) == ["Found."]
    assert "about 2000 Hz" in describe_membrane(found, {"amplifier": {"filter_hz": 10_000}})[1]


def test_a_rehearsal_with_faults_stores_its_rests_and_its_clamp(odesim, small, tmp_path):
    keys = ("hardware=nidaq", "hardware.holding_mv=-60", "reference.artefacts=typical", "rounds=2")
    printed = odesim.succeeds("discriminate", *small, *SIMULATED, *keys, "out=run")
    first, second = map(RunFolder(tmp_path / "run").read_recording, (1, 2))
    assert (first.rest_ms, second.rest_ms, second.gap_ms) == (None, 2000, 2000)
    assert second.amplifier.series_mohm == pytest.approx(3, rel=0.02)
    assert "series resistance of" in printed


def test_a_labs_own_file_sets_the_wiring(odesim, tmp_path):
    (tmp_path / "lab/hardware").mkdir(parents=True)
    (tmp_path / "lab/hardware/rig2.yaml").write_text("defaults: [nidaq]\ndevice: Dev2\n")
    assert "Dev2: " in odesim.succeeds("rig", "--config-dir", "lab", "hardware=rig2", *SIMULATED)
