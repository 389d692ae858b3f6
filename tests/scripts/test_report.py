import base64
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odesim import Channel, Recording, Stimulus
from odesim.scripts.report import (
    Figure,
    Heading,
    Headline,
    Notes,
    Table,
    Text,
    plots,
    render,
)
from odesim.scripts.report.blocks import cell, rounded_to
from odesim.scripts.report.traces import TracePlot
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.sweep import page as sweep

MARKUP = '_"><b id=x>$\\frac{$\x01'


@pytest.fixture
def folder(tmp_path):
    folder = RunFolder(tmp_path / "run")
    folder.begin("example", {"data": MARKUP}, {}, [])
    folder.write_json({"errors": {"mpc": 1.23456789}})
    return folder


def texts(svg):
    return [node.text for node in ElementTree.fromstring(svg).findall(".//{*}text")]


def test_users_text_stays_text_in_every_block_and_figure(folder):
    recording = Recording(Stimulus(np.arange(9), 1), np.arange(9), Channel(MARKUP))
    svg = TracePlot(["_$a$ <b>"]).draw(recording, {"_$a$ <b>": np.ones(9)})
    page = render(
        folder,
        [
            Headline(MARKUP, MARKUP, {MARKUP: MARKUP}, advice=MARKUP),
            Heading(MARKUP, MARKUP),
            Text(MARKUP),
            Notes([MARKUP]),
            Table([MARKUP], [[MARKUP]], MARKUP),
            Figure(svg, MARKUP, MARKUP),
        ],
    )
    assert "<b id=x>" not in page
    assert page.count("&lt;b id=x&gt;") == 17
    (address,) = re.findall(r'(?:src|href)="([^"]*)"', page)
    shown = texts(base64.b64decode(address.removeprefix("data:image/svg+xml;base64,")))
    assert {MARKUP.replace("\x01", "?"), " _$a$ <b>"} <= set(shown)


def test_a_task_with_no_page_of_its_own_gets_a_table_of_its_results(odesim, folder):
    assert odesim.succeeds("report", "run=run") == f"Report: {folder.path / 'report.html'}\n"
    assert re.search(r"errors\.mpc.*1\.235<", (folder.path / "report.html").read_text())


@given(st.integers(1, 20_000), st.integers(0, 2**32 - 1))
def test_thinning_keeps_the_extremes_and_the_ends(length, seed):
    values = np.random.default_rng(seed).standard_normal(length)
    kept = plots.thin(values, 100)
    assert len(kept) <= 202
    assert (kept[0], kept[-1]) == (0, length - 1)
    assert {values.argmin(), values.argmax()} <= set(kept)


def test_a_long_recording_makes_a_small_figure():
    noise = np.random.default_rng(0).standard_normal(1_000_000)
    svg = TracePlot(["a"]).draw(Recording(Stimulus(noise, 0.1), noise), {"a": noise / 2})
    assert len(svg) < 200_000  # every sample would take 80 MB


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e300, 0.0])
@pytest.mark.parametrize("length", [1, 5000])
def test_flat_masked_and_diverging_traces_are_drawn(wild, length):
    output = np.zeros(length)
    output[1:9] = np.nan
    recording = Recording(Stimulus(np.zeros(length), 0.1), output, mask=np.isfinite(output))
    assert "Residual" in texts(TracePlot(["a"]).draw(recording, {"a": np.full(length, wild)}))


def test_a_figure_holds_nothing_of_the_one_before():
    first, second = (Recording(Stimulus(np.arange(n) % 2, 1), np.arange(n) * n) for n in (9, 70))
    plot = TracePlot(["a"])
    plot.draw(first, {"a": np.ones(9)})
    assert plot.draw(second, {"a": np.ones(70)}) == TracePlot(["a"]).draw(
        second, {"a": np.ones(70)}
    )


def test_a_legend_of_long_names_stays_inside_its_figure():
    plot = TracePlot([f"my_long_opsin_{number}" for number in range(5)])
    with plots.style():
        box = plot.figure.legends[0].get_window_extent()
    assert box.x0 >= 0 and box.y0 >= plot.axes[0].get_window_extent().y1


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.26891, 0.037, "0.269"),
        (0.8, 0.48, "0.80"),
        (-492.3, 298.0, "-490"),
        (1.23456e-7, 2e-9, "1.235e-7"),
        (0.123456789, 1e-16, "0.123457"),
        (2.5, 0.0, "2.5"),
        (None, None, "–"),
    ],
)
def test_an_estimate_has_the_digits_that_its_error_allows(value, error, shown):
    assert rounded_to(value, error) == shown


@given(st.floats(1e-12, 1e12), st.floats(1e-4, 1))
def test_rounding_moves_an_estimate_by_a_twentieth_of_its_error_at_most(value, share):
    assert abs(float(rounded_to(value, share * value)) - value) <= 0.0501 * share * value


def test_thousands_are_written_out():
    assert [cell(value) for value in (1132.4, 999.6, 2e5, 3e-7)] == ["1130", "1000", "2e5", "3e-7"]


@pytest.fixture
def stored(odesim, tmp_path):
    """The page of a stored closed loop of two rounds, after changes to its result."""
    run = shutil.copytree(Path(__file__).parent / "stored" / "run_format_1", tmp_path / "stored")

    def page(**changes):
        result = json.loads((run / "result.json").read_text(encoding="utf-8"))
        (run / "result.json").write_text(json.dumps(result | changes), encoding="utf-8")
        odesim.succeeds("report", f"run={run}")
        return (run / "report.html").read_text(encoding="utf-8")

    return page


LOST = {"number": 3, "file": "rejected/003-1.csv", "health": {"problem": "it leaks"}}


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({}, "a higher max_rounds"),
        ({"finished": False}, "go on with resume=true"),
        ({"outcome": "conclusive", "winner": "opsin3"}, "models/opsin3.yaml"),
        ({"outcome": "none_adequate"}, "raise verdict.tolerance"),
        ({"rejected": [LOST]}, "If the same cell recovers"),
    ],
)
def test_each_end_of_a_loop_says_what_to_do_next(stored, changes, advice):
    assert advice in re.search("Next:.*", stored(**changes))[0]


def test_a_parameter_stands_beside_its_transition_while_the_model_file_is_there(stored, tmp_path):
    assert "<td>theta5</td><td>C2→O2</td>" in stored()
    shutil.rmtree(tmp_path / "stored" / "models")
    assert "<td>theta5</td><td class" in stored()


def test_a_sweeps_page_shows_findings_and_not_settings(folder):
    settings = dict.fromkeys("abcdefghij", 1)
    jobs = [
        {"folder": "0", "keys": {"gain": 1.2345}, "status": 0, "error": None},
        {"folder": "1", "keys": {"gain": 2}, "status": 2, "error": "No.", "figures": {}},
    ]
    jobs[0]["figures"] = settings | {"controllers.mpc.mse": 0.0701}
    folder.write_json({"task": "mpc", "jobs": jobs}, "sweep.json")
    page = render(folder, sweep.blocks(folder))
    assert re.findall("<th .*>(.*)</th>", page) == ["Job", "gain", "MSE (mV²), mpc"]
    assert re.findall('href="(.*?)"', page) == ["./0/report.html"]
    assert ">1.2345<" in page and ">0.0701<" in page
