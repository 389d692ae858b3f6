"""What Windows does differently, acted out here. `benchmarks/windows.py` meets the real thing."""

import builtins
import errno
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from odesim.io import write_atomically
from odesim.scripts.console import say
from odesim.scripts.store.run_folder import RunFolder

ROOT = Path(__file__).parent.parent.parent


@pytest.fixture
def held(monkeypatch):
    """Names that another program has open, each with whether it lets others write.

    Windows neither replaces, renames nor deletes such a file.
    """
    names, real = {}, (os.replace, os.unlink, builtins.open)

    def refuse(*paths):
        if any(Path(path).name in names and os.path.exists(path) for path in paths):
            raise PermissionError(errno.EACCES, "Access is denied", str(paths[-1]))

    def opened(path, mode="r", *more, **options):
        if set(mode) & set("wa+") and not names.get(Path(str(path)).name, True):
            refuse(path)
        return real[2](path, mode, *more, **options)

    monkeypatch.setattr(os, "replace", lambda a, b: (refuse(a, b), real[0](a, b)))
    monkeypatch.setattr(os, "unlink", lambda a, **k: (refuse(a), real[1](a, **k)))
    monkeypatch.setattr("odesim.io.durable.open", opened, raising=False)
    monkeypatch.setattr("odesim.io.durable.time", type("Clock", (), {"sleep": lambda _: None}))
    return names


def test_a_file_that_is_only_being_read_gets_its_new_content(tmp_path, held):
    write_atomically(tmp_path / "a.json", "a long old text")
    held["a.json"] = True
    write_atomically(tmp_path / "a.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_outside_a_run_a_locked_file_is_an_error_that_loses_nothing(tmp_path, held):
    write_atomically(tmp_path / "a.csv", "old")
    held["a.csv"] = False
    with pytest.raises(PermissionError, match="open in another program"):
        write_atomically(tmp_path / "a.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_locked_file_of_a_run_is_read_right_and_caught_up_later(tmp_path, held, capsys):
    folder = RunFolder(tmp_path)
    with folder.writing():
        folder.begin("example", {}, {}, {})
        folder.write_json({"spent_s": 0}, "dose.json")
        held.update({"dose.json": False, "dose.json.newer-2": False})
        for spent in range(1, 12):
            folder.write_json({"spent_s": spent}, "dose.json")
            assert RunFolder(tmp_path).read_json("dose.json")["spent_s"] == spent
    assert "dose.json is out of date" in capsys.readouterr().err
    held.clear()
    with RunFolder(tmp_path).writing():
        assert json.loads((tmp_path / "dose.json").read_text())["spent_s"] == 11
    assert not list(tmp_path.glob("*newer*"))


def test_a_rehearsal_goes_on_while_its_files_are_locked(odesim, held):
    held.update(dict.fromkeys(["result.json", "dose.json", "state.json", "run.json"], False))
    words = "discriminate out=run hardware=nidaq hardware.simulate=true hardware.speed=1000 "
    words += "hardware.repeats=2 live=false rounds=2 fit.starts=2 fit.artefacts=none "
    words += "design.starts=2 design.iterations=2 stimulus.dt_ms=0.5 stimulus.duration_ms=30"
    odesim.succeeds(*words.split())
    spent = RunFolder("run").read_json("dose.json")["spent_s"]
    assert spent > json.loads(Path("run/dose.json").read_text())["spent_s"]
    held.clear()
    odesim.succeeds("discriminate", "out=run", "resume=true", "rounds=3")
    assert len(json.loads(Path("run/result.json").read_text())["rounds"]) == 3
    assert json.loads(Path("run/dose.json").read_text())["spent_s"] > spent


def test_a_closed_pipe_is_no_error_though_windows_calls_it_invalid(tmp_path):
    with open(tmp_path / "pipe", "w") as real:

        class Pipe:
            encoding, fileno = "cp437", real.fileno

            def write(self, text):
                raise OSError(errno.EINVAL, "Invalid argument")

        say("Round 1", Pipe())
        real.write("what is printed later goes nowhere")
    assert (tmp_path / "pipe").read_text() == ""


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_configs_load_as_powershell_and_notepad_save_them(odesim, encoding):
    Path("lab/hardware").mkdir(parents=True)
    text = "# @package _global_\r\n# Zoë's rig\r\n"
    text += "defaults: [nidaq@hardware, _self_]\r\nhardware:\r\n  gain: 2.5\r\n"
    Path("lab/hardware/rig2.yaml").write_bytes(text.encode(encoding))
    printed = odesim.succeeds("rig", "--config-dir", "lab", "hardware=rig2", "--cfg")
    assert yaml.safe_load(printed)["hardware"]["gain"] == 2.5


def test_neuron_is_required_only_where_it_has_a_wheel():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    (neuron,) = (r for r in map(Requirement, extras["dev"]) if r.name == "neuron")
    wanted = [neuron.marker.evaluate({"sys_platform": name}) for name in ("win32", "linux")]
    assert wanted == [False, True]


def test_setup_recovers_from_an_old_python(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / ".venv" / "bin" / "python"  # as an earlier try left it
    old.parent.mkdir(parents=True)
    fake = "import sys; sys.version_info = (3, 8, 10); "
    old.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "{fake}$2"\n')
    old.chmod(0o755)

    def make(python):
        command = ["make", ".venv/installed", f"PYTHON={python}", "PIP=true"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    failed = make(shutil.copy(old, tmp_path / "python3.8"))
    assert failed.returncode and "needs Python 3.11 to 3.13" in failed.stdout
    assert make(sys.executable).returncode == 0
    version = subprocess.check_output([old, "-c", "import sys; print(sys.version_info[:2])"])
    assert version.decode().strip() == str(sys.version_info[:2])
