import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odesim import Channel, Recording, Stimulus
from odesim.scripts.report import Figure, Heading, Headline, Notes, Table, Text, plots, render
from odesim.scripts.report.traces import TracePlot
from odesim.scripts.run_folder import RunFolder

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
            Headline(MARKUP, MARKUP, {MARKUP: MARKUP}),
            Heading(MARKUP, MARKUP),
            Text(MARKUP),
            Notes([MARKUP]),
            Table([MARKUP], [[MARKUP]], MARKUP),
            Figure(svg, MARKUP, MARKUP),
        ],
    )
    assert "<b id=x>" not in page
    assert page.count("&lt;b id=x&gt;") == 16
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
