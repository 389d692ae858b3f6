import dataclasses
import inspect

import numpy as np
import pytest

from odesim import load_model, simulate
from odesim.control import (
    DesignSettings,
    Discrimination,
    EvidenceRule,
    StimulusSpace,
    ThresholdRule,
)
from odesim.fitting import FitSettings
from odesim.hardware import Protocol
from odesim.scripts.cli.config import Composer
from odesim.scripts.rigs.virtual import load_reference


@pytest.fixture(scope="module")
def compose():
    composer = Composer("discriminate")
    return lambda **arguments: composer.compose(arguments)[0]


def test_the_commands_defaults_are_the_librarys(compose):
    config = compose()
    amplifier = config["amplifier"] | {"source": "stated"}
    assert config["fit"] | {"amplifier": amplifier} == dataclasses.asdict(FitSettings())
    assert config["design"] == dataclasses.asdict(DesignSettings())
    assert config["stimulus"] | {"channel": StimulusSpace.channel} == vars(StimulusSpace())
    assert config["hardware"] == dataclasses.asdict(Protocol()) | {"rig": "virtual"}
    rules = dataclasses.asdict(EvidenceRule()) | dataclasses.asdict(ThresholdRule())
    assert config["verdict"] == rules | {"rule": "evidence"}
    for key in ("max_rounds", "first", "budget_s", "seed"):
        assert config[key] == inspect.signature(Discrimination).parameters[key].default
    assert Composer("design").compose({})[0]["stimulus"].keys() == config["stimulus"].keys()


def test_only_the_papers_six_state_reference_has_the_negative_rate(compose):
    def values(**arguments):
        return load_reference(compose(**arguments)["reference"]).values()

    assert values(reference="opsin6")["theta4"] == 0.001
    assert values(reference="opsin6", experiment="paper")["theta4"] == -0.001
    assert values(reference="opsin4", experiment="paper") == load_model("opsin4").values()
    own = {"reference.model": "opsin6"}
    assert values(reference="opsin6", experiment="paper", **own)["theta4"] == 0.001


def test_a_reference_model_inherits_no_values_from_the_group(compose):
    generic = load_model("opsin6_hill").values()
    assert load_reference(compose(reference="chr2")["reference"]).values() != generic
    config = compose(reference="chr2", **{"reference.model": "opsin6_hill"})
    assert load_reference(config["reference"]).values() == generic


def test_one_value_of_the_reference_can_be_set(compose):
    config = compose(**{"reference.values.theta1": "3e-1"})
    assert load_reference(config["reference"]).values() == load_model("opsin4").values() | {
        "theta1": 0.3
    }


def test_a_value_may_be_of_a_cells_opsin_and_have_any_name(compose, tmp_path):
    (tmp_path / "cell.yaml").write_text(
        "base: hh\nparameters: {τ: 1}\nopsin: opsin3", encoding="utf-8"
    )
    given = {"model": str(tmp_path / "cell.yaml"), "values.τ": "2", "values.opsin.theta1": "3"}
    config = compose(**{f"reference.{name}": text for name, text in given.items()})
    values = load_reference(config["reference"]).values()
    assert (values["τ"], values["opsin.theta1"]) == (2, 3)


@pytest.mark.parametrize("solver", ["compiled", "scan"])
def test_exact_steps_for_the_papers_method_bear_a_negative_rate_and_a_fast_one(compose, solver):
    assert compose(experiment="paper")["fit"]["method"] == "euler"
    exact = {"fit.method": "exact", "reference.method": "exact"}
    config = compose(experiment="paper", reference="opsin6", **exact)
    cell, light = load_reference(config["reference"]), np.repeat([10.0, 0.0], 100)

    def output(model, method, finer=1):
        u, dt = light.repeat(finer), config["stimulus"]["dt_ms"] / finer
        return simulate(model, u, dt, solver=solver, method=method).detach().numpy()[::finer]

    fast = cell.with_values({"theta4": 0.001, "theta2": 100})
    for model, section in ((cell, "reference"), (fast, "fit")):
        expected = output(model, "rk4", finer=20)
        assert output(model, config[section]["method"]) == pytest.approx(expected, abs=1e-6)
