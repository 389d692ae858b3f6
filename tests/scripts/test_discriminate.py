import shutil
import subprocess
import sys

import numpy as np
import pytest

from odesim import load_model, read_recordings, save_model
from odesim.control import Discrimination
from odesim.scripts.cli import main

LOOP = (
    "discriminate",
    "candidates=[opsin3,opsin4]",
    "reference.noise=0.005",
    "stimulus.dt_ms=0.5",
    "seed=1",
)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A run that nothing interrupted."""
    run = tmp_path_factory.mktemp("whole")
    assert main([*LOOP, f"out={run}"]) == 0
    return run


def untimed(result):
    return result | {"rounds": [one | {"compute_s": 0} for one in result["rounds"]]}


def test_the_true_model_wins_and_the_folder_holds_the_evidence(whole, read_result):
    result = read_result(whole)
    assert (result["outcome"], result["winner"]) == ("conclusive", "opsin4")
    assert result["ranking"] == ["opsin4", "opsin3"]
    recordings = read_recordings(f"{whole}/recordings/*.csv")
    assert len(recordings) == len(result["rounds"]) > 1
    for number, (recording, one) in enumerate(zip(recordings, result["rounds"], strict=True), 1):
        repeats = np.load(whole / f"raw/{number:03d}.npz")["repeats"]
        np.testing.assert_allclose(repeats.mean(axis=0), recording.output)
        predicted = np.load(whole / f"predictions/{number:03d}.npz")["output"][1]
        error = np.sqrt(np.mean((predicted - recording.output) ** 2))
        assert one["prediction_rmse"]["opsin4"] == pytest.approx(error)
        assert one["recording_s"] == pytest.approx(5 * (recording.stimulus.duration / 1000 + 2))
        assert one["compute_s"] > 0
    fitted = load_model(whole / "models/opsin4.yaml").values()
    assert fitted == result["candidates"]["opsin4"]["parameters"]


def test_a_candidate_does_not_start_from_the_references_values(whole, read_result):
    assert read_result(whole)["rounds"][0]["prediction_rmse"]["opsin4"] > 4 * 0.005


def test_the_report_opens_with_the_verdict_and_is_rebuilt_without_torch(whole, tmp_path):
    page = (whole / "report.html").read_text(encoding="utf-8")
    parts = ["<h1>Conclusive: opsin4 wins", "Round 1", "Errors by round", "<h2>Parameters"]
    assert sorted(parts, key=page.index) == parts
    script = """
import sys
from odesim.scripts.cli import main
assert main(["report", "run=" + sys.argv[1], "out=copy"]) == 0 and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, whole], cwd=tmp_path, check=True)
    assert (tmp_path / "copy/report.html").read_text(encoding="utf-8") == page


def test_a_run_stopped_in_a_fit_loses_nothing_and_resumes_to_the_same_end(
    odesim, tmp_path, whole, read_result, monkeypatch
):
    save_model(load_model("opsin3"), tmp_path / "mine.yaml")
    tell, run = Discrimination.tell, tmp_path / "run"

    def stop_in_round_two(loop, recording, **options):
        if loop.rounds:
            raise KeyboardInterrupt
        return tell(loop, recording, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Discrimination, "tell", stop_in_round_two)
        assert odesim(*LOOP, "candidates=[mine.yaml,opsin4]", "out=run").status == 130
    assert (run / "recordings/002.csv").exists()
    assert "No verdict yet" in (run / "report.html").read_text(encoding="utf-8")
    first = read_result(run)["rounds"][0]

    (tmp_path / "mine.yaml").unlink()
    (run / "recordings/002.csv").unlink()
    assert "seed=1" in odesim.refuses("discriminate", "out=run", "resume=true", "seed=2")
    odesim.succeeds("discriminate", "out=run", "resume=true")
    assert read_result(run)["rounds"][0] == first
    assert untimed(read_result(run)) == untimed(read_result(whole))
    for path in (whole / "recordings").iterdir():
        assert (run / "recordings" / path.name).read_bytes() == path.read_bytes()


def test_a_run_cut_short_in_a_sweep_is_extended_to_the_same_end(
    odesim, tmp_path, whole, read_result
):
    odesim.succeeds(*LOOP, "-m", "seed=0,1", "max_rounds=1", "out=sweep")
    short = read_result(tmp_path / "sweep/1")
    assert (short["outcome"], short["winner"], len(short["rounds"])) == ("inconclusive", None, 1)
    assert untimed(short) != untimed(read_result(tmp_path / "sweep/0"))
    limit = f"max_rounds={len(read_result(whole)['rounds']) + 5}"
    printed = odesim.succeeds("discriminate", "out=sweep/1", "resume=true", limit)
    assert printed.count("\nRound ") == len(read_result(whole)["rounds"]) - 1
    assert untimed(read_result(tmp_path / "sweep/1")) == untimed(read_result(whole))


def test_a_table_without_its_arrays_is_never_recorded_over(odesim, tmp_path, whole):
    shutil.copytree(whole, tmp_path / "run")
    (tmp_path / "run/raw/002.npz").unlink()
    assert "002.npz" in odesim.refuses("discriminate", "out=run", "resume=true")


def test_a_cell_that_does_not_respond_gives_a_report_and_no_winner(odesim, tmp_path, read_result):
    odesim.succeeds(*LOOP, "reference.values.theta1=1e-30", "out=run")
    result = read_result(tmp_path / "run")
    assert (result["outcome"], result["winner"]) == ("inconclusive", None)
    assert "does not respond" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_the_papers_method_starts_with_a_box(odesim, tmp_path):
    odesim.succeeds(*LOOP, "experiment=paper", "max_rounds=1", "fit.adam_steps=5", "out=run")
    (recording,) = read_recordings(tmp_path / "run/recordings")
    assert 1 <= np.count_nonzero(np.diff(recording.stimulus.input)) <= 2


@pytest.mark.parametrize(
    "bad",
    [
        "reference.noise=-1",
        "reference.model=absent.yaml",
        "reference.values.tehta1=1",
        "reference.method=fast",
        "max_rounds=0",
        "verdict.rule=vote",
        "hardware.rig=cli",
        "hardware.repeats=0",
        "stimulus.dt_ms=0",
        "stimulus.duration_ms=1e12",
        "design.method=guess",
    ],
)
def test_an_impossible_setting_leaves_no_folder(odesim, tmp_path, bad):
    odesim.refuses(*LOOP, bad)
    assert not list(tmp_path.iterdir())
