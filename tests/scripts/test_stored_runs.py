"""A run folder of each format, as that release wrote it. Never write these again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from odesim import load_model, read_recordings
from odesim.control.discrimination import state
from odesim.scripts.store import run_folder

STORED = Path(__file__).parent / "stored"
TRUTHS = {"run_format_1": "opsin3", "loop_format_2": "opsin4"}


@pytest.fixture(params=TRUTHS)
def name(request):
    return request.param


@pytest.fixture
def run(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / "run")


def test_every_format_has_a_stored_run():
    def read(file):
        return [json.loads(path.read_text(encoding="utf-8")) for path in STORED.glob(f"*/{file}")]

    assert {one["format"] for one in read("run.json")} == set(range(1, run_folder.FORMAT + 1))
    loops = {one["loop"]["format"] for one in read("state.json")}
    assert loops == set(range(1, state.FORMAT + 1))


def test_its_report_recordings_and_models_open(odesim, read_result, run):
    result = read_result(run)
    odesim.succeeds("report", f"run={run}")
    assert result["summary"] in (run / "report.html").read_text(encoding="utf-8")
    assert np.array_equal(read_recordings(run)[1].output, np.load(run / "raw/002.npz")["output"])
    stored = result["candidates"]["opsin3"]["parameters"]
    assert load_model(run / "models/opsin3.yaml").values() == stored


def test_it_exports_every_recording(odesim, run):
    odesim.succeeds("export", f"run={run}", "out=exported")
    sweeps = read_recordings("exported/run.nwb")
    for sweep, path in zip(sweeps, sorted(run.glob("raw/*.npz")), strict=True):
        assert np.array_equal(sweep.output, np.load(path)["output"])


def test_it_resumes_to_the_true_model(odesim, read_result, run, name):
    before = read_result(run)["rounds"]
    odesim.succeeds("discriminate", f"out={run}", "resume=true", "max_rounds=8")
    result = read_result(run)
    assert result["rounds"][:2] == before
    assert result["winner"] == TRUTHS[name]
    # A loop goes on as it began, and format 1 had bare fits.
    began = "none" if name == "run_format_1" else "auto"
    assert run_folder.RunFolder(run).read_config()["fit"]["artefacts"] == began


@pytest.mark.parametrize(
    "words",
    [
        "fit model=opsin3 data=run",
        "fit model=opsin3 data=run/recordings/*.csv",
        "fit -m model=opsin3,opsin4 data=run",
        "simulate -m model=opsin3,run/models/opsin4.yaml data=step.csv",
        "export -m run=run seed=0,1",
    ],
)
def test_overwrite_never_deletes_what_the_new_run_reads(odesim, run, write_step, words):
    write_step("step.csv")
    before = sorted(run.rglob("*"))
    assert "would delete" in odesim.refuses(*words.split(), "out=run", "overwrite=true")
    assert sorted(run.rglob("*")) == before
