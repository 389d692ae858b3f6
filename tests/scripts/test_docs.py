"""The manual's examples, run as a reader would run them."""

import json
import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from odesim import Channel, Recording, Stimulus, load_model, save_model, simulate, write_recording

ROOT = Path(__file__).parent.parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    text = PAGES[page].read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(page):
    text = PAGES[page].read_text(encoding="utf-8").replace("\\\n", " ")
    lines = re.findall(
        r"^(?: {4})?odesim ([a-z][a-z0-9]+(?: +[-\"']| +[\w.]+=).*)$", text, re.MULTILINE
    )
    return [shlex.split(line, comments=True) for line in lines]


def run(code, folder):
    script = folder / "example.py"
    script.write_text(code, encoding="utf-8")
    return runpy.run_path(str(script))


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_the_tutorial_ends_with_the_true_model_and_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    cells = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    names = run(code, tmp_path)
    assert names["loop"].verdict.winner == "dark_recovery"
    assert load_model("fitted.yaml").values() == pytest.approx(names["cell"].values(), rel=0.03)


def test_the_model_files_of_the_manual_load_and_respond(tmp_path):
    for text in blocks("models.md", "yaml"):
        (tmp_path / "model.yaml").write_text(text, encoding="utf-8")
        assert simulate(load_model(tmp_path / "model.yaml"), [1.0, 5.0, 5.0], 1.0).std() > 0


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_every_command_of_the_manual_has_valid_keys(odesim, page):
    for words in commands(page):
        if "-m" not in words:  # sweeps have their own tests
            odesim.succeeds(*words, "--cfg", "job")


@pytest.fixture
def files_of_the_reader(tmp_path, monkeypatch, write_step):
    """What the pages take the reader to have, and the names that they take as given."""
    monkeypatch.chdir(tmp_path)
    write_step("cell3/step.csv", noise=0.01)
    save_model(load_model("opsin4"), "fitted.yaml")
    return "import odesim\nstimulus = odesim.read_stimulus('cell3/step.csv')\n"


@pytest.mark.parametrize(
    ("page", "holds"),
    [
        ("models.md", lambda n: n["u"].grad.any() and n["model"].pump.grad < 0),
        ("method.md", lambda n: n["loop"].verdict.winner == "opsin4"),
        ("verdicts.md", lambda n: 0 < n["half_width"].mean() < 0.01),
        ("neurons.md", lambda n: {"z", "O1"} <= {s.split(".")[-1] for s in n["lit"].states}),
        ("identify.md", lambda n: n["found"].parameters["g_Na"] == pytest.approx(120, rel=0.02)),
        ("spike.md", lambda n: n["check_spike"](n["spike"]).optimal),
    ],
)
def test_the_python_of_a_page_runs(tmp_path, files_of_the_reader, page, holds):
    assert holds(run(files_of_the_reader + "\n".join(blocks(page, "python")), tmp_path))


def test_the_forecaster_of_one_page_steers_on_the_next(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    current = Stimulus(np.random.default_rng(0).uniform(0, 20, 400).repeat(20), 0.1)
    voltage = simulate(load_model("cs_1"), current.input, 0.1).detach().numpy()
    write_recording("cell3.csv", Recording(current, voltage, Channel("voltage", "mV")))
    rig = "target_mv, written = [-50.0] * 20, []\n"
    rig += "write_current, read_voltage = written.append, lambda: -60.0\n"
    code = "\n".join([*blocks("forecast.md", "python"), rig, *blocks("mpc.md", "python")])
    names = run(code.replace("cell3.abf", "cell3.csv"), tmp_path)
    assert names["controller"].failures == 0
    assert np.mean(names["written"]) > 0
