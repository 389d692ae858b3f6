import json
from dataclasses import dataclass

import numpy as np
import pytest

from odesim.scripts.cli import main

TWO_STATES = """\
name: {name}
states: [C, O]
start: C
parameters: {{k_open: {k_open}, k_close: 0.1, g: -2.0}}
transitions:
  C -> O: k_open * u
  O -> C: k_close
output: g * O
"""


@dataclass
class Finished:
    status: int
    out: str
    err: str


class Command:
    """The `odesim` command, run in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *words):
        self.capsys.readouterr()
        status = main([str(word) for word in words])
        return Finished(status, *self.capsys.readouterr())

    def succeeds(self, *words):
        finished = self(*words)
        assert finished.status == 0, finished.err
        return finished.out

    def refuses(self, *words):
        finished = self(*words)
        assert finished.status == 2
        assert len(finished.err.splitlines()) == 1
        return finished.err


@pytest.fixture
def odesim(capsys, tmp_path, monkeypatch):
    """The command, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture
def read_result():
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return lambda folder: json.loads((folder / "result.json").read_text(), parse_constant=refuse)


@pytest.fixture
def write_model(tmp_path):
    def write(path="two.yaml", name="two", k_open=0.2):
        text = TWO_STATES.format(name=json.dumps(name), k_open=k_open)
        (tmp_path / path).write_text(text, encoding="utf-8")
        return tmp_path / path

    return write


@pytest.fixture
def write_step(tmp_path):
    """Writes the two-state model's response to a step from 10 to 40 ms, from its closed form."""

    def write(path="step.csv", level=1.0, noise=0.0, header="time_ms,light,current_nA"):
        time = np.arange(400) * 0.25
        rate = 0.2 * level + 0.1
        rise = 0.2 * level / rate * -np.expm1(-rate * np.clip(time - 10, 0, 30))
        output = -2 * rise * np.exp(-0.1 * np.clip(time - 40, 0, None))
        output += noise * np.random.default_rng(0).standard_normal(len(time))
        table = np.c_[time, level * ((time >= 10) & (time < 40)), output]
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        with open(tmp_path / path, "w", encoding="utf-8") as file:
            np.savetxt(file, table, delimiter=",", header=header, comments="")
        return table

    return write
