import json

import numpy as np
import pytest
import yaml

from odesim.scripts.cli.config import Composer
from odesim.scripts.tasks.figure.task import clusters
from odesim.scripts.tasks.table1 import cells
from odesim.scripts.tasks.table1.runs import cases_of, other_method, run_cases

SMALL = (
    *("stimulus.duration_ms=60", "stimulus.dt_ms=0.2", "stimulus.step_ms=4", "stimulus.lead_ms=8"),
    *("fit.starts=8", "fit.adam_steps=5", "design.starts=2", "design.iterations=3"),
)
ONE_CELL = ("references=[opsin3]", "candidates=[opsin3,opsin4]", "max_rounds=4", *SMALL)


def compose(**arguments):
    return Composer("table1").compose(arguments)[0]


def test_the_table_has_ninety_runs_of_which_sixty_contain_the_truth():
    cases = cases_of(compose(experiment="paper"))
    assert len({case.key for case in cases}) == 90
    assert {case.pair for case in cases} == {"3v4", "3v6", "4v6"}
    assert sum(case.reference in case.config["candidates"] for case in cases) == 60
    assert {case.config["rounds"] for case in cases} == {40}
    assert cases[-1].config["reference"]["preset"]["printed"] == {"theta4": -0.001}


def test_the_other_method_keeps_what_the_user_typed():
    typed = {"max_rounds": "7", "reference.noise": "0.01"}
    default, paper = compose(**typed), compose(experiment="paper", **typed)
    assert other_method(default, is_paper=False) == paper != default
    assert other_method(paper, is_paper=True) == default


def test_a_run_of_the_table_is_the_run_of_discriminate_and_both_methods_are_reported(
    odesim, tmp_path, read_result
):
    odesim.succeeds("table1", "seed=3", "seeds=2", "out=table", *ONE_CELL)
    result = read_result(tmp_path / "table")
    words = ("reference=opsin3", "pair=3v4", "seed=4", "max_rounds=4", "out=alone", *SMALL)
    odesim.succeeds("discriminate", *words)
    alone, run = read_result(tmp_path / "alone"), result["runs"][1]
    assert (run["reference"], run["pair"], run["seed"]) == ("opsin3", "3v4", 4)
    assert (run["winner"], run["recordings"]) == ("opsin3", len(alone["rounds"]))
    assert run["prediction_rmse"] == alone["rounds"][-1]["prediction_rmse"]
    assert [one["recordings"] for one in result["beside"]["runs"]] == [4, 4]
    page = (tmp_path / "table/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("1.334 (0.181)", "Its method, our run", "Our default"))

    # Only the missing run is made again.
    cut = result | {"runs": result["runs"][:1]}
    (tmp_path / "table/result.json").write_text(json.dumps(cut))
    printed = odesim.succeeds("table1", "out=table", "resume=true")
    assert printed.count("Run ") == 1
    assert read_result(tmp_path / "table")["runs"] == result["runs"]


def test_workers_give_the_runs_of_one_process():
    words = dict(word.split("=") for word in ONE_CELL) | {"experiment": "paper", "seeds": "2"}
    config = compose(**words)
    alone, shared = (run_cases(cases_of(config | {"workers": count})) for count in (1, 2))
    for a, b in zip(alone, sorted(shared, key=lambda run: run["seed"]), strict=True):
        assert a["prediction_rmse"] == pytest.approx(b["prediction_rmse"], rel=1e-6)


def test_a_cell_takes_the_median_ratio_and_counts_a_diverged_prediction_as_the_worst():
    def run(true, rival, winner):
        errors = {"b": rival, "a": true}
        outcome = "conclusive" if winner else "inconclusive"
        entry = {"reference": "a", "pair": "b v a", "prediction_rmse": errors, "recordings": 3}
        return entry | {"winner": winner, "outcome": outcome}

    (cell,) = cells.summarise([run(1, 5, "a"), run(1, None, "a"), run(None, 1, "b")])
    assert (cell["leader"], cell["median_ratio"], cell["wins"]) == ("a", 5, {"a": 2, "b": 1})
    assert "wins 2 of the 3 runs that contain it, and its rival 1" in cells.sentence([cell])


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("device=cuda:99", "use device=cpu"),
        ("device=tpu", "Unknown device"),
        ("dtype=float32", "fit.solver=scan"),
        ("seeds=0", "seeds is 0"),
        ("references=[opsin3,opsin3]", "one name"),
    ],
)
def test_a_table_that_cannot_run_is_refused_before_it_starts(word, cause, odesim, tmp_path):
    assert cause in odesim.refuses("table1", word, "out=table")
    assert not (tmp_path / "table").exists()


@pytest.mark.parametrize(
    ("name", "pictures"), [("fig4", 2), ("fig5", 2), ("fig6", 4), ("fig8", 2), ("fig9", 1)]
)
def test_each_figure_runs_the_papers_method_and_is_drawn(
    name, pictures, odesim, tmp_path, read_result
):
    odesim.succeeds("figure", f"experiment={name}", "rounds=3", "sweeps=50", "out=f", *SMALL)
    assert yaml.safe_load((tmp_path / "f/config.yaml").read_bytes())["fit"]["optimizer"] == "adam"
    assert (tmp_path / "f/report.html").read_text(encoding="utf-8").count("<img") == pictures
    run, arrays = read_result(tmp_path / "f")["runs"][0], np.load(tmp_path / "f/traces/001.npz")
    last = np.sqrt(np.mean((arrays["last_prediction"] - arrays["output"][-1]) ** 2, axis=1))
    assert last == pytest.approx(list(run["rounds"][2]["prediction_rmse"].values()))
    if name == "fig4":  # its point: a box pulse hides what the design shows
        assert run["box_rmse"]["opsin4"] < last[1] / 5
    if name == "fig6":
        low, *_, high = arrays["quantiles"]
        assert (high - low).max() > 0.01
        assert np.mean((low <= arrays["output"][-1]) & (arrays["output"][-1] <= high)) > 0.95


def test_clusters_find_planted_groups_and_never_exceed_the_distinct_stimuli():
    shapes = 10 * np.eye(3).repeat(5, axis=1)
    labels = np.array([2, 0, 0, 1, 0, 1])
    found = clusters(shapes[labels], 6, seed=0)
    np.testing.assert_array_equal(found["cluster"], labels)
    np.testing.assert_allclose(found["centres"], shapes)
