"""A model in Python works wherever a model goes, and runs only where the user names it."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import odesim as library
from odesim.errors import SettingError, check_choice

CODE = """
from pathlib import Path

import torch
from closing_rate import CLOSING
from torch import nn

import odesim

Path("ran").touch()


class Gate(odesim.Model):
    states = ("shut", "open")

    def __init__(self):
        super().__init__()
        self.k_open = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def initial_state(self, u):
        return torch.tensor([1.0, 0.0])

    def dynamics(self, x, u):
        flux = self.k_open * u * x[0] - CLOSING * x[1]
        return torch.stack([-flux, flux])

    def output(self, x, u):
        return -2 * x[1]


class Broken(Gate):
    def output(self, x, u):
        return x[2]


def squid():
    return odesim.load_model("hh")


def nothing():
    pass
"""
GATE = "my models.py:Gate"
LOOP = f"candidates=[{GATE},opsin3]", f"reference.model={GATE}"
QUICK = "fit.starts=2", "fit.artefacts=none", "design.criterion=separation"


@pytest.fixture(autouse=True)
def code(tmp_path):
    (tmp_path / "closing_rate.py").write_text("CLOSING = 0.1")
    (tmp_path / "my models.py").write_text(CODE)
    return tmp_path / "my models.py"


def test_a_class_is_fitted_simulated_and_reported(odesim, write_step, read_result, tmp_path):
    table = write_step()
    odesim.succeeds("fit", f"model={GATE}", "data=step.csv", "out=fit", *QUICK[:2])
    assert read_result(tmp_path / "fit")["parameters"] == {"k_open": pytest.approx(0.2)}
    assert (tmp_path / "fit/inputs/1/my models.py").read_text() == CODE
    odesim.succeeds("simulate", f"model={GATE}", "data=step.csv", "out=played")
    peak = min(np.loadtxt(path, delimiter=",", skiprows=2)[:, 2].min() for path in _tables())
    assert peak == pytest.approx(-2 * 0.5 / 0.6) and peak < table[:, 2].min()
    assert "no kinetic scheme" in odesim.refuses("export", f"model={GATE}")


def _tables():
    return [path for path in Path("played").glob("*.csv") if "state" not in path.name]


def test_a_function_may_give_a_neuron_and_a_class_may_be_its_opsin(odesim, read_result, tmp_path):
    keys = "neuron=my models.py:squid", f"opsin={GATE}", "values.opsin.k_open=2", "tradeoff=0"
    odesim.succeeds("spike", *keys, "method=switching", "out=spike")
    assert "hh+Gate" in read_result(tmp_path / "spike")["summary"]


def test_a_loop_goes_on_only_when_its_code_is_named_again_and_unchanged(odesim, code, read_result):
    odesim.succeeds("discriminate", *LOOP, *QUICK, "rounds=1", "out=run")
    Path("ran").unlink()
    code.write_text(CODE + "# edited, so that it would run anew\n")
    resume = "discriminate", "out=run", "resume=true", "rounds=2"
    assert f'add "{LOOP[0]}"' in odesim.refuses(*resume)
    assert f'add "{LOOP[1]}"' in odesim.refuses(*resume, LOOP[0])
    assert "has changed" in odesim.refuses(*resume, *LOOP)
    odesim.succeeds("report", "run=run")
    odesim.succeeds("export", "run=run", "out=exported")
    assert not Path("ran").exists()
    code.write_text(CODE)
    odesim.succeeds(*resume, *LOOP)
    assert len(read_result(Path("run"))["rounds"]) == 2


def test_no_file_can_make_code_run(odesim, write_model):
    write_model()
    odesim.succeeds("discriminate", "candidates=[two.yaml,opsin3]", *QUICK, "rounds=1", "out=run")
    manifest = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(manifest | {"inputs": {"two.yaml": f"../{GATE}"}}))
    assert "Python code" in odesim.refuses("discriminate", "out=run", "resume=true", "rounds=2")
    Path("mine/experiment").mkdir(parents=True)
    for keys in ("{model: %s}", "{preset: {model: %s}}"):
        text = f"# @package _global_\nreference: {keys % json.dumps(GATE)}"
        Path("mine/experiment/lab.yaml").write_text(text)
        assert "name yourself" in odesim.refuses("discriminate", "-cd", "mine", "experiment=lab")
    Path("cell.yaml").write_text(f"base: hh\nopsin: {GATE}")
    odesim.refuses("spike", "neuron=cell.yaml")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        ("my models.py", "as my models.py:MyModel"),
        ("my models.py:Gait", 'Did you mean "Gate"?'),
        ("absent.py:Gate", "absent.py is no file"),
        ("my models.py:nothing", "is no model"),
        ("my models.py:Broken", "my models.py, line 33: IndexError"),
        ("bad.py:Gate", "SyntaxError"),
    ],
)
def test_a_mistake_in_the_code_is_one_line(odesim, model, remedy):
    Path("bad.py").write_text("class Gate(")
    assert remedy in odesim.refuses("simulate", f"model={model}", "data=step.csv")


def test_a_key_given_twice_is_not_dropped_in_silence(odesim, write_step):
    write_step()
    assert '"data=[a.csv,b.csv]"' in odesim.refuses("inspect", "data=a.csv", "data=b.csv")
    finished = odesim("inspect", "data=step.csv", "read.downsample=2", "read.downsample=4")
    assert finished.status == 0 and "read.downsample is given twice" in finished.err


def test_an_error_carries_its_key_also_to_another_process():
    with pytest.raises(SettingError) as caught:
        check_choice("method", "method", ["rk4"])
    error = pickle.loads(pickle.dumps(caught.value.under("fit")))  # noqa: S301
    assert (error.key, str(error)) == (
        "fit.method",
        'Unknown fit.method "method". Use one of: rk4.',
    )


@pytest.mark.parametrize("package", [library, library.fitting, library.control, library.hardware])
def test_dir_shows_the_public_names_and_nothing_else(package):
    shown = {name for name in dir(package) if not name.startswith("_")}
    assert shown - {"control", "export", "fitting", "hardware"} == set(package.__all__)
    assert all(getattr(package, name) for name in shown)
