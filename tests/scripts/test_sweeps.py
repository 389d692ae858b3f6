import csv
import json
import os

import pytest

from odesim.scripts.cli import cores, sweep

JOBLIB, SUBMITIT = "hydra/launcher=joblib", "hydra/launcher=submitit_local"


def probe(folder):
    """Stands in for the work of a job, so that its worker need not import torch. Seed 1 kills its
    process, as the system does when memory runs out, while seed 0 is at work."""

    # A local function travels to the worker by value.
    def work(tickets, number):
        import time
        from unittest.mock import patch

        from odesim.scripts.cli.sweep import _run

        def job_run(job):
            seed, began = job.config["seed"], time.time()
            (folder / f"began{seed}").touch()
            while seed < 2 and not (folder / f"began{1 - seed}").exists():
                time.sleep(0.02)
                assert time.time() < began + 60, "the first two jobs did not run at once"
            if seed == 1:
                os._exit(9)
            time.sleep(0.7)
            with job.folder() as out:
                threads = os.environ["OMP_NUM_THREADS"]
                out.write_json({"threads": threads, "began": began, "ended": time.time()})

        with (
            patch("odesim.scripts.cli.job.Job.run", job_run),
            patch("odesim.scripts.report.write_report"),
        ):
            _run(tickets, number)

    return work


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(cores.joblib, "cpu_count", lambda: 2)
    monkeypatch.delenv("ODESIM_CORES", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def summary(folder):
    with open(folder / "summary.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("launcher", [JOBLIB, SUBMITIT])
def test_a_job_whose_process_dies_loses_no_other_and_workers_share_the_cores(
    launcher, odesim, tmp_path, monkeypatch, two_cores
):
    monkeypatch.setattr(sweep, "_run", probe(tmp_path))
    out = tmp_path / "a sweep, [é]"
    finished = odesim("discriminate", "-m", "seed=0,1,2", launcher, f"out={out}")
    assert finished.status == 1
    assert "1 of 3 jobs failed. Job 1: Its process died" in finished.err
    first, dead, last = summary(out)
    assert (first["status"], dead["status"], last["status"]) == ("0", "1", "0")
    assert first["threads"] == "1" or launcher == JOBLIB  # which ran it again, alone
    assert float(last["began"]) > float(first["ended"])
    assert not [path for path in out.iterdir() if path.is_dir() and not path.name.isdecimal()]
    assert not list(out.rglob("*.pkl"))
    assert os.environ["OMP_NUM_THREADS"] == "2"


@pytest.mark.parametrize("launcher", [JOBLIB, SUBMITIT])
def test_a_job_gives_the_same_result_in_a_worker_as_alone(
    launcher, odesim, tmp_path, write_model, write_step, read_result, two_cores
):
    write_step("step.csv")
    write_model()
    words = ("simulate", "model=two.yaml")
    odesim.succeeds(*words, "data=step.csv", "out=alone")
    finished = odesim(*words, "-m", "data=step.csv,missing.csv", launcher, "out=sweep")
    assert finished.status == 2
    assert read_result(tmp_path / "sweep/0") == read_result(tmp_path / "alone")
    good, bad = summary(tmp_path / "sweep")
    assert float(good["output.min"]) == read_result(tmp_path / "alone")["output"]["min"]
    assert (bad["data"], bad["output.min"]) == ("missing.csv", "")
    assert "missing.csv" in bad["error"]


def test_the_summary_keeps_a_users_text_from_becoming_a_formula(
    odesim, tmp_path, write_model, write_step
):
    write_step("=a.csv"), write_step("b.csv"), write_model()
    odesim.succeeds("simulate", "-m", "model=two.yaml", "data==a.csv,b.csv", "out=sweep")
    assert not summary(tmp_path / "sweep")[0]["data"].startswith("=")
    jobs = json.loads((tmp_path / "sweep/sweep.json").read_text())["jobs"]
    assert jobs[0]["keys"] == {"data": "=a.csv"}
    odesim.succeeds("simulate", "-m", "model=two.yaml", "data=b.csv", "out=sweep", "overwrite=true")
    assert not (tmp_path / "sweep/1").exists()


def test_children_get_their_share_of_threads_but_never_more_than_the_user_allows(monkeypatch):
    monkeypatch.setattr(cores.joblib, "cpu_count", lambda: 16)
    monkeypatch.delenv("ODESIM_CORES", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "16")
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    with cores.threads_for_children(4):
        assert (os.environ["OMP_NUM_THREADS"], os.environ["MKL_NUM_THREADS"]) == ("4", "2")
        assert cores.count_cores() == 4
    assert cores.count_cores() == 16


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["hydra/launcher=jobib"], "basic joblib"),
        ([JOBLIB, "hydra.launcher.njobs=2"], 'Did you mean "n_jobs"'),
        ([JOBLIB, "hydra.launcher.n_jobs=0"], "n_jobs is 0"),
        ([JOBLIB, "hydra.launcher.n_jobs=many"], "n_jobs"),
        ([JOBLIB, "hardware=nidaq"], "share a real rig"),
        (["hydra/launcher=submitit_slurm"], "without Slurm"),
    ],
)
def test_a_launcher_that_cannot_work_is_refused_before_any_job(
    words, cause, odesim, tmp_path, monkeypatch, two_cores
):
    monkeypatch.setenv("PATH", str(tmp_path))  # so that no test ever submits to a real cluster
    assert cause in odesim.refuses("discriminate", "-m", "seed=0,1", "out=sweep", *words)
    assert not (tmp_path / "sweep").exists()


def test_a_missing_launcher_is_named_with_its_package(odesim, monkeypatch):
    monkeypatch.setattr("odesim.scripts.cli.launchers.find_spec", lambda name: None)
    assert "pip install hydra-submitit" in odesim.refuses("discriminate", "-m", SUBMITIT)
