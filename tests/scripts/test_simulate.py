"""`simulate` is the quickest task that writes a folder, so it also shows what all tasks share."""

import json

import numpy as np
import pytest
import yaml

from odesim import load_model

SIMULATE = ("simulate", "model=two.yaml", "data=step.csv")


@pytest.fixture(autouse=True)
def truth(write_model, write_step):
    write_model()
    return write_step()


def test_the_trace_is_the_closed_form(odesim, tmp_path, truth, read_result):
    printed = odesim.succeeds(*SIMULATE)
    (run,) = (tmp_path / "runs").iterdir()
    assert printed.splitlines()[-1] == f"Report: {run / 'report.html'}"
    assert {path.name for path in tmp_path.iterdir()} == {"runs", "step.csv", "two.yaml"}
    assert (run / "trace.csv").read_text().splitlines()[0] == "time_ms,light,output,C,O"
    trace = np.loadtxt(run / "trace.csv", delimiter=",", skiprows=1)
    opened = truth[:, 2] / -2
    np.testing.assert_allclose(trace, np.c_[truth, 1 - opened, opened], atol=1e-9)
    assert read_result(run)["output"]["min"] == pytest.approx(truth[:, 2].min())
    assert yaml.safe_load((run / "config.yaml").read_text())["model"] == "two.yaml"


def test_a_run_is_replaced_only_on_request_and_only_by_one_that_works(odesim, tmp_path):
    out = "out=a [b], ${c}=é"
    odesim.succeeds(*SIMULATE, out)
    trace = tmp_path / out[4:] / "trace.csv"
    before = trace.read_bytes()
    assert "overwrite=true" in odesim.refuses(*SIMULATE, out, "model=opsin3")
    assert "solver" in odesim.refuses(*SIMULATE, out, "overwrite=true", "solver=fast")
    assert trace.read_bytes() == before
    odesim.succeeds(*SIMULATE, out, "model=opsin3", "overwrite=true")
    assert trace.read_bytes() != before


@pytest.mark.parametrize("bad", ["model=opsin5", "model=step.csv", "data=two.yaml", "method=x"])
def test_bad_input_makes_no_folder(odesim, tmp_path, bad):
    odesim.refuses(*SIMULATE, bad)
    assert not (tmp_path / "runs").exists()


def test_a_full_disk_is_one_line(odesim, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    odesim.succeeds(*SIMULATE)
    monkeypatch.setattr("os.fsync", full)
    assert "No space left" in odesim.refuses(*SIMULATE)


def test_the_report_is_rebuilt_without_the_inputs(odesim, tmp_path):
    odesim.succeeds(*SIMULATE, "out=run")
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    for name in ("two.yaml", "step.csv", "run/report.html"):
        (tmp_path / name).unlink()
    (tmp_path / "run").rename(tmp_path / "moved")
    odesim.succeeds("report", "run=moved")
    odesim.succeeds("report", "run=moved", "out=copy")
    for name in ("moved", "copy"):
        assert (tmp_path / name / "report.html").read_text(encoding="utf-8") == page


def test_each_job_of_a_sweep_has_a_folder_and_a_failure_stops_no_other(
    odesim, tmp_path, read_result
):
    words = ("simulate", "-m", "model=absent.yaml,two.yaml,opsin3", "data=step.csv", "out=a, ${b}")
    assert "1 of 3 jobs failed" in odesim.refuses(*words)
    out = tmp_path / "a, ${b}"
    assert {path.name for path in tmp_path.iterdir()} == {out.name, "step.csv", "two.yaml"}
    assert {path.name for path in out.iterdir() if path.is_dir()} == {"1", "2"}
    assert [read_result(out / job)["model"] for job in "12"] == ["two", "opsin3"]
    jobs = json.loads((out / "sweep.json").read_text())["jobs"]
    assert [job["status"] for job in jobs] == [2, 0, 0]
    assert not list(out.rglob("*.log")) + list(out.rglob(".hydra"))
    assert "already holds a run" in odesim.refuses(*words)
    odesim.succeeds(*words, "model=opsin3", "overwrite=true")
    assert {path.name for path in out.iterdir() if path.is_dir()} == {"0"}


def test_the_runs_copy_of_a_neuron_needs_no_file_beside_it(
    odesim, tmp_path, write_model, write_step
):
    write_step(), write_model()
    (tmp_path / "cell.yaml").write_text("base: fhn\nopsin: two.yaml")
    odesim.succeeds("simulate", "model=cell.yaml", "data=step.csv", "out=run")
    copy = load_model(tmp_path / "run/inputs/1/cell.yaml")
    assert (copy.name, copy.values()) == ("cell", load_model("cell.yaml").values())
