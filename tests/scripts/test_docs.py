"""The manual's examples, run as a reader would run them."""

import json
import os
import re
import runpy
import shlex
import socket
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from pyabf.abfWriter import writeABF1

from odesim import (
    Channel,
    Recording,
    Stimulus,
    hardware,
    load_model,
    read_stimulus,
    save_model,
    simulate,
    write_recording,
)
from odesim.scripts.cli import main

ROOT = Path(__file__).parent.parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}

# Keys that shrink a command. Those of a word apply wherever it stands in the command.
FIT, DESIGN = "fit.starts=4", "design.starts=2 design.iterations=2"
LOOP = f"{FIT} {DESIGN} rounds=2 stimulus.dt_ms=0.5 stimulus.duration_ms=30"
LEARN = "training_ms=1000 train.units=16 train.folds=3 train.iterations=5"
SMALL = {
    "fit": FIT,
    "design": f"{FIT} {DESIGN}",
    "discriminate": LOOP,
    "table1": f"{LOOP} fit.adam_steps=2 seeds=1 references=[opsin3] candidates=[opsin3,opsin4]",
    "figure": f"{LOOP} fit.adam_steps=2",
    "rig": "hardware.simulate=true hardware.speed=100",
    "hardware=nidaq": "hardware.simulate=true hardware.speed=100 hardware.dark_gap_ms=0 live=false",
    "identify": "clamp.duration_ms=100",
    "spike": "tradeoff=0 horizon_ms=10 method=switching",
    "forecast": f"{LEARN} test_ms=100",
    "mpc": f"{LEARN} trials=1 duration_ms=30",
    "model=hh": "fit.starts=1",
}
# These wait for a rig, start workers or wandb, or are slow at any size. Their keys are checked.
KEYS_ONLY = re.compile(
    "^serve|hydra/launcher|tracking=wandb|^mpc -m|^table1 .*side|^spike .*cs_1|model=cs_1"
)


def blocks(page, language):
    text = PAGES[page].read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(page):
    text = PAGES[page].read_text(encoding="utf-8").replace("\\\n", " ")
    form = r"^(?: {4})?odesim ([a-z][a-z0-9]+(?: *$| +[-\"'#]| +[\w.]+=).*)$"
    return [shlex.split(line, comments=True) for line in re.findall(form, text, re.MULTILINE)]


def shrunk(words):
    """The command with the keys of SMALL, and a sweep with the last of each key's values."""
    small = " ".join(keys for word, keys in SMALL.items() if word in words).split()
    if "-m" in words:
        words = [re.sub(r"=.*,|=range\((?=\d)", "=", word).rstrip(")") for word in words]
    return list({word.partition("=")[0]: word for word in [*words, *small]}.values())


def run(code, folder, **given):
    script = folder / "example.py"
    script.write_text(code, encoding="utf-8")
    return runpy.run_path(str(script), given)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_the_tutorial_ends_with_the_true_model_and_values(odesim, tmp_path):
    matplotlib.use("agg")
    cells = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    names = run(code, tmp_path)
    assert names["loop"].verdict.winner == "dark_recovery"
    assert load_model("fitted.yaml").values() == pytest.approx(names["cell"].values(), rel=0.03)
    (command,) = re.findall(r"^ {4}odesim (.*)", "".join(cells[-1]["source"]), re.MULTILINE)
    assert "dark_recovery wins" in odesim.succeeds(*shlex.split(command))


def test_the_model_files_of_the_manual_load_and_respond(tmp_path):
    for text in blocks("models.md", "yaml"):
        (tmp_path / "model.yaml").write_text(text, encoding="utf-8")
        assert simulate(load_model(tmp_path / "model.yaml"), [1.0, 5.0, 5.0], 1.0).std() > 0


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_to_a_file(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


def response(model, input, dt):
    return simulate(load_model(model), input, dt).detach().numpy()


@pytest.fixture
def files_of_the_reader(tmp_path, monkeypatch, write_step):
    """What the pages take the reader to have. pyabf writes no command, so a table stands in for
    the ABF files of a current clamp."""
    monkeypatch.chdir(tmp_path)
    write_step("cell3/step_1.csv", noise=0.01)
    write_step("cell3_bright/step_1.csv", level=3, noise=0.01)
    save_model(load_model("opsin4"), "fitted.yaml")
    Path("my_opsin.yaml").write_text(blocks("models.md", "yaml")[0], encoding="utf-8")
    Path("my_channels.yaml").write_text(blocks("neurons.md", "yaml")[0], encoding="utf-8")
    current = np.random.default_rng(0).uniform(0, 20, 400).repeat(20)
    for name, model, samples in (("cell3", "cs_1", 8000), ("current_clamp", "hh", 100)):
        stimulus = Stimulus(current[:samples], 0.1)
        voltage = response(model, stimulus.input, 0.1)
        write_recording(f"{name}.csv", Recording(stimulus, voltage, Channel("voltage", "mV")))


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p) and p != "from-abf.md"])
def test_the_commands_of_a_page_run_in_their_order(odesim, files_of_the_reader, page):
    for words in commands(page):
        words = [re.sub(r"cell3(_later)?\.abf", "cell3.csv", word) for word in words]
        if KEYS_ONLY.search(" ".join(words)):
            keys = [word for word in shrunk(words) if not word.startswith(("-m", "hydra"))]
            odesim.succeeds(*keys, "--cfg", "job")
        elif words[0] == "inspect":
            assert json.loads(odesim.succeeds(*words))["questions"] == []
        else:
            last = odesim.succeeds(*shrunk(words)).splitlines()[-1]
            assert Path(last.removeprefix("Report: ")).is_file(), words


def test_abf_files_lead_to_a_stimulus_whose_recording_joins_them(odesim, tmp_path, read_result):
    def record(path, light):
        noise = np.random.default_rng(0).normal(0, 3, len(light))
        current = 1000 * response("opsin4_hill", light, 0.5) - 80 + noise
        writeABF1(current[None], path, 2000, units="pA")

    Path("cell3").mkdir()
    time = np.arange(2400) * 0.5
    for number, level in enumerate([0.022, 0.27, 0.87, 1.37, 2.18, 2.65], 1):
        record(f"cell3/step_{number}.abf", level * ((time >= 105.2) & (time < 606.2)))
    inspect, rank, *again = commands("from-abf.md")
    assert "read.pulses" in json.loads(odesim.succeeds(*inspect))["questions"][0]
    odesim.succeeds(*shrunk(rank))
    record("designed.abf", read_stimulus("rank/next_stimulus.atf").input)
    for words in again:
        odesim.succeeds(*shrunk(words))
    result = read_result(tmp_path / "rank2")
    assert (len(result["recordings"]), result["unit"]) == (7, "pA")
    assert result["ranking"][-1] == "opsin3_hill"
    assert result["recordings"][-1]["rmse"][result["ranking"][0]] == pytest.approx(3, rel=0.2)


def test_a_labs_own_files_set_their_keys(odesim):
    for path, page in (("experiment/dim", "commands.md"), ("hardware/rig2", "bench.md")):
        Path(f"lab/{path}.yaml").parent.mkdir(parents=True)
        Path(f"lab/{path}.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    Path("led.csv").write_text(blocks("bench.md", "csv")[0], encoding="utf-8")
    lab = "--config-dir", "lab", "hardware=rig2"
    assert "high: 2.5" in odesim.succeeds("discriminate", *lab, "experiment=dim", "--cfg", "job")
    printed = odesim.succeeds(*shrunk(["rig", "hardware.calibration=led.csv", "out=rig"]), *lab)
    assert printed.startswith("Dev2")
    assert read_stimulus("rig/pulse.csv").input.max() == pytest.approx(1.18)


@pytest.mark.parametrize(
    ("page", "holds"),
    [
        ("models.md", lambda n: n["u"].grad.any() and n["model"].pump.grad < 0),
        ("fitting.md", lambda n: n["fitted"].status == "converged" and n["fitted"].rmse < 0.002),
        ("method.md", lambda n: n["loop"].verdict.winner == "opsin4"),
        ("verdicts.md", lambda n: 0 < n["half_width"].mean() < 0.01),
        ("neurons.md", lambda n: {"z", "O1"} <= {s.split(".")[-1] for s in n["lit"].states}),
        ("identify.md", lambda n: n["found"].parameters["g_Na"] == pytest.approx(120, rel=0.02)),
        ("spike.md", lambda n: n["check_spike"](n["spike"]).optimal),
    ],
)
def test_the_python_of_a_page_runs(tmp_path, files_of_the_reader, page, holds):
    assert holds(run("\n".join(blocks(page, "python")), tmp_path))


def test_the_forecaster_of_one_page_steers_on_the_next(tmp_path, files_of_the_reader):
    rig = "target_mv, written = [-50.0] * 20, []\n"
    rig += "write_current, read_voltage = written.append, lambda: -60.0\n"
    code = "\n".join([*blocks("forecast.md", "python"), rig, *blocks("mpc.md", "python")])
    names = run(code.replace("cell3.abf", "cell3.csv"), tmp_path)
    assert names["controller"].failures == 0
    assert np.mean(names["written"]) > 0


def test_the_python_of_the_bench_finds_the_cell_behind_a_simulated_card(tmp_path, monkeypatch):
    cell = hardware.VirtualCell(load_model("opsin6"), noise=0.005)
    with hardware.SimulatedDevice(cell, speed=1000) as device:
        monkeypatch.setattr(hardware, "NidaqSettings", lambda **_: device.settings)
        quick = hardware.Protocol(repeats=2, dark_gap_ms=0)
        code = blocks("bench.md", "python")[0].replace("gain=0.5))", "gain=0.5), quick)")
        names = run(code, tmp_path, quick=quick)
        assert device.output() == 0
    assert names["loop"].verdict.winner == "opsin6"


def python_rig(code, folder):
    def my_rig(light, dt, repeats):
        return np.tile(-100 * np.tanh(light), (repeats, 1))

    run(code, folder, my_rig=my_rig)


def octave_rig(code, folder):
    my_rig = "myRig = @(light, dt, repeats) repmat(-100 * tanh(light(:)'), repeats, 1);\n"
    client = Path(hardware.__file__).parent / "matlab"
    command = ["octave-cli", "--norc", "--path", client, "--eval", my_rig + code]
    subprocess.run(command, check=True, timeout=120)


@pytest.mark.parametrize(
    ("language", "rig"),
    [("python", python_rig), pytest.param("matlab", octave_rig, marks=pytest.mark.needs("octave"))],
)
def test_the_clients_of_the_server_play_to_the_end(
    tmp_path, monkeypatch, read_result, language, rig
):
    monkeypatch.chdir(tmp_path)
    for name in ("http_proxy", "HTTP_PROXY", "ODESIM_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    words = [*commands("serve.md")[0], *LOOP.split(), f"port={port}"]
    ended = Future()
    threading.Thread(target=lambda: ended.set_result(main(words)), daemon=True).start()
    rig(blocks("serve.md", language)[0].replace("8765", str(port)), tmp_path)
    assert ended.result(timeout=60) == 0
    result = read_result(tmp_path / "runs/cell3")
    assert (len(result["rounds"]), result["unit"]) == (2, "pA")


@pytest.mark.needs("compiler")
def test_an_exported_opsin_gives_its_current_in_neuron(odesim):
    odesim.succeeds("export", "model=opsin4_hill", "out=mechanism")
    tools = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    code = blocks("export.md", "python")[0] + "print(current.min())"
    for command in (["nrnivmodl"], [sys.executable, "-c", code]):
        done = subprocess.run(command, cwd="mechanism", env=os.environ | tools, capture_output=True)
        assert done.returncode == 0, done.stderr
    peak = response("opsin4_hill", np.full(500, 2.5), 0.1).min()
    assert float(done.stdout.split()[-1]) == pytest.approx(peak, rel=0.02)


@pytest.mark.parametrize(
    ("script", "out", "says"),
    [
        ("opsin_to_spike.py", "light.csv", "agrees: True. The light is optimal: True"),
        ("rank_recordings.py", "ranking.png", "opsin6_hill ranks first"),
    ],
)
def test_an_example_script_runs(tmp_path, monkeypatch, capsys, script, out, says):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script, "--out", str(tmp_path / out)])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert says in capsys.readouterr().out
    assert (tmp_path / out).stat().st_size > 1000
