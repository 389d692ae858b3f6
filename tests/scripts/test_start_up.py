"""What each command imports. Each test has a process of its own, to see that."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
# A large negative number, or any word, is possible for these, or the command does not use them.
POSSIBLE = {
    *(f"{task} stimulus.low" for task in ("design", "figure", "serve", "table1")),
    *(f"{task} hardware.{key}" for task in ("discriminate", "rig") for key in ("device", "gain")),
    *(f"{task} train.threshold" for task in ("forecast", "mpc")),
    *(f"{task} read.{key}" for task in ("forecast", "identify") for key in ("dt", "downsample")),
    *(f"{task} read.rest_ms" for task in ("forecast", "identify")),
    *(f"{task} read.blank_ms" for task in ("forecast", "identify")),
    *(f"{task} read.calibration" for task in ("export", "forecast", "identify")),
    *("identify clamp.mean", "spike threshold", "export dt", "figure max_rounds"),
}


@pytest.fixture
def python(tmp_path, write_step):
    write_step("step.csv")
    shutil.copytree(HERE / "stored" / "run_format_1", tmp_path / "stored")

    def run(*arguments):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr.decode(errors="replace")

    return run


def commands(*lines, status=0, without):
    return f"""
import sys
from odesim.scripts.cli import main
for line in {lines}:
    assert main(line.split()) == {status}, line
    assert not set({without}) & set(sys.modules), line
"""


def test_help_imports_nothing_large(python):
    python("-c", commands("--help", "--version", without=["hydra", "numpy"]))
    python("-c", commands("discriminate --help", without=["torch", "matplotlib", "scipy"]))


def test_an_impossible_value_of_any_key_is_refused_without_torch(python, tmp_path):
    python(HERE / "impossible_values.py")
    assert set(json.loads((tmp_path / "passed.json").read_text())) == POSSIBLE


def test_a_mistake_in_a_file_or_between_keys_is_refused_without_torch(
    python, tmp_path, write_model
):
    (tmp_path / "typo.yaml").write_text(write_model().read_text().replace("k_open * u", "k * u"))
    (tmp_path / "back.csv").write_text("time_ms,u,y\n0,0,1\n1,1,2\n0,1,3\n")
    mistakes = [
        "fit modle=opsin3",
        "fit model=typo.yaml data=step.csv",
        "fit -m model=opsin3 data=step.csv fit.starts=0,-1",
        *(f"{task} data=back.csv" for task in ("identify", "forecast", "design pair=3v4")),
        *(f"{task} model=opsin3 data=back.csv" for task in ("simulate", "fit")),
        "discriminate reference.noise=-1",
        "discriminate candidates=[opsin3,opsin3]",
        "discriminate stimulus.low=20",
        "design candidates=[opsin3] data=step.csv",
        "table1 references=[opsin3,opsin3]",
        "spike neuron=opsin3",
        "spike opsin=hh",
        "mpc trials=1000 duration_ms=1e6",
    ]
    python("-c", commands(*mistakes, status=2, without=["torch", "matplotlib"]))


def test_tasks_that_simulate_nothing_do_without_torch(python):
    lines = "inspect data=step.csv", "report run=stored", "export run=stored"
    python("-c", commands(*lines, without=["torch"]))


def test_tasks_that_train_nothing_do_without_lightning(python):
    lines = [
        "simulate model=opsin3 data=step.csv",
        "spike neuron=fhn tradeoff=0",
        "identify clamp.duration_ms=100",
        "rig hardware.simulate=true hardware.speed=20",
    ]
    python("-c", commands(*lines, without=["pytorch_lightning"]))
