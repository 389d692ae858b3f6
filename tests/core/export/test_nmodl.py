import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from odesim import Model, load_model, simulate
from odesim.errors import InputError
from odesim.export import write_nmodl
from odesim.models.files import parse_model

# Steps land on the gate's 0/0 point, and the names are ones that NMODL or C++ keep for themselves.
GATE = """
name: hh
input: V
states: [C, C0, DC]
start: steady
parameters: {α: 0.01, gamma: 0.125, t: 80, STATE: 36, v: -77}
transitions:
  C -> C0: 2 * α * (V + 55) / (1 - exp(-(V + 55) / 10))
  C0 -> C: gamma * exp(-(V + 65) / t)
  C0 -> DC: α * (V + 55) / (1 - exp(-(V + 55) / 10))
  DC -> C0: 2 * gamma * exp(-(V + 65) / t)
output: STATE * DC * (V - v)
"""
# A division by darkness, a rate that depends on a state, and every function and precedence.
ODD = """
name: my opsin (2)
states: [A, B]
start: B
parameters: {K: 0.5, E: {value: -60, fixed: true}}
transitions:
  B -> A: 1 / (1 + (K / u) ** 1.5)
  A -> B: A * tanh(sqrt(2)) * log(3) - -2 ** -2 ** 2 / (2 / 3)
output: -A ** 2 * E / 10
"""
LIGHT = np.repeat([0, 2.5, 0, 0.1, 0], [5, 40, 40, 40, 25])
STEPS = np.repeat([-65.0, -55, 20, -90], [5, 45, 50, 50])
DT = 0.2


def cases():
    """Each model with its input, its options, and the potential at which NEURON holds the cell."""
    return {
        "opsin6_hill": (load_model("opsin6_hill"), LIGHT, {}, -70),
        "gate": (parse_model(GATE), STEPS, {"voltage": "V", "unit": "pA"}, None),
        "odd": (parse_model(ODD), LIGHT, {"voltage": "E"}, -30),
    }


@pytest.fixture(scope="module")
def currents_in_neuron(tmp_path_factory):
    folder = tmp_path_factory.mktemp("neuron")
    jobs = {}
    for name, (model, input, options, voltage) in cases().items():
        mechanism = write_nmodl(folder / f"{name}.mod", model, **options)
        jobs[name] = {"mechanism": mechanism, "input": input.tolist(), "dt": DT, "voltage": voltage}
    (folder / "jobs.json").write_text(json.dumps(jobs))
    tools = Path(sys.executable).parent
    environment = os.environ | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    for command in (["nrnivmodl"], [sys.executable, Path(__file__).with_name("neuron_clamp.py")]):
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    return json.loads((folder / "currents.json").read_text())


@pytest.mark.needs("compiler")
def test_neuron_gives_the_current_of_our_solver(currents_in_neuron):
    for name, (model, input, options, voltage) in cases().items():
        model = model.with_values({"E": voltage}) if name == "odd" else model
        ours = simulate(model, input, DT).detach().numpy() * (1e-3 if "unit" in options else 1)
        errors = np.abs(np.array(currents_in_neuron[name]) - ours).max(axis=1) / np.ptp(ours)
        print(f"{name}: {errors[0]:.1e} adaptive, {errors[1]:.1e} at a fixed step")
        # NEURON's fixed step is backward Euler, here at 2 µs.
        assert errors[0] < 1e-6 and errors[1] < 2e-3, name


def test_an_output_that_is_no_current_is_not_injected(tmp_path):
    write_nmodl(tmp_path / "a.mod", load_model("opsin3"), unit="mV")
    assert "CURRENT" not in (tmp_path / "a.mod").read_text()


def test_what_cannot_be_exported_is_refused(tmp_path):
    with pytest.raises(InputError, match="no kinetic scheme"):
        write_nmodl(tmp_path / "a.mod", Model())
    with pytest.raises(InputError, match='Unknown voltage "Vm"'):
        write_nmodl(tmp_path / "a.mod", parse_model(GATE), voltage="Vm")
