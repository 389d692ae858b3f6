"""The keys that give a virtual cell its faults."""

from dataclasses import replace

import numpy as np
import pytest

from odesim.hardware import Artefacts
from odesim.hardware.virtual.artefacts import PRESETS
from odesim.scripts.cli.config import Composer
from odesim.scripts.rigs.virtual import make_artefacts, make_cell
from odesim.scripts.store.run_folder import RunFolder


def compose(**keys):
    arguments = {f"reference.{name}": text for name, text in keys.items()}
    return Composer("discriminate").compose(arguments)[0]


def test_each_fault_overrides_the_preset_and_can_be_turned_off():
    assert make_artefacts(compose()) == Artefacts()
    assert make_artefacts(compose(hum="0.1")) == Artefacts(hum=0.1)
    found = make_artefacts(compose(artefacts="typical", filter_hz="0", memory="false"))
    assert found == replace(PRESETS["typical"], filter_hz=0, memory=False, recovery_ms=None)


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("discriminate reference.artefacts=typcal", 'Did you mean "typical"'),
        ("discriminate reference.filter_hz=5", "reference.filter_hz is 5"),
        ("discriminate reference.recovery_ms=5000", "memory"),
        ("table1 reference.artefacts=typical fit.optimizer=adam", "one batch"),
        ("figure reference.hum=0.01 show=quantiles fit.optimizer=lm", "ideal cell"),
    ],
)
def test_faults_that_cannot_be_had_are_refused_and_leave_no_folder(odesim, tmp_path, line, says):
    assert says in odesim.refuses(*line.split(), "out=run")
    assert not list(tmp_path.iterdir())


def test_a_resumed_run_finds_the_cell_as_it_left_it(odesim, small, tmp_path):
    keys = ("reference.artefacts=typical", "reference=opsin3", "reference.noise=0.002")
    odesim.succeeds("discriminate", *small, *keys, "rounds=1", "out=run")
    odesim.succeeds("discriminate", "rounds=2", "out=run", "resume=true")
    folder = RunFolder(tmp_path / "run")
    uninterrupted = make_cell(folder.read_config())
    for stored in map(folder.read_recording, (1, 2)):
        np.testing.assert_array_equal(stored.repeats, uninterrupted.record(stored.stimulus).repeats)
