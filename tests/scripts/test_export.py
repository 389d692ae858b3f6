import json

import numpy as np
import pynwb
import pytest

from odesim.io import read_recordings, read_stimulus


def test_a_fit_becomes_valid_nwb_and_nmodl_in_its_own_unit(
    odesim, tmp_path, write_model, write_step, read_result
):
    table = write_step(header="time_ms,light,current_pA")
    odesim.succeeds("fit", f"model={write_model(k_open=0.3)}", "data=step.csv", "out=fit")
    odesim.succeeds("export", "run=fit", "out=export")
    assert list(read_result(tmp_path / "export")["files"]) == ["run.nwb", "odesim_two.mod"]
    assert pynwb.validate(path="export/run.nwb") == []
    np.testing.assert_array_equal(read_recordings("export/run.nwb")[0].output, table[:, 2])
    with pynwb.NWBHDF5IO("export/run.nwb") as io:
        nwb = io.read()
        assert json.loads(nwb.scratch["result.json"].data) == read_result(tmp_path / "fit")
        predicted = nwb.processing["predictions"]["two_001"].data[:]
    np.testing.assert_allclose(predicted, table[:, 2], atol=1e-4)
    assert "i = 0.001 * output" in (tmp_path / "export" / "odesim_two.mod").read_text()
    assert "would replace the run" in odesim.refuses(
        "export", "run=fit", "out=fit", "overwrite=true"
    )


def test_a_stimulus_becomes_atf_in_a_new_folder(odesim, tmp_path, write_step):
    table = write_step()
    assert "400 samples at 4000 Hz" in odesim.succeeds("export", "stimulus=step.csv")
    (path,) = tmp_path.glob("runs/*/stimulus.atf")
    np.testing.assert_array_equal(read_stimulus(path).input, table[:, 1])


def test_recordings_are_saved_as_they_were_read(odesim, write_step):
    table = write_step()
    odesim.succeeds("export", "data=step.csv", "read.window=[5,50]", "out=export")
    (recording,) = read_recordings("export")
    np.testing.assert_array_equal(
        np.c_[recording.stimulus.time, recording.output], table[20:200, ::2]
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "nothing to export"),
        (["run=absent"], "holds no run.json"),
        (["stimulus=step.csv", "model=opsin3", "voltage=Vm"], "Unknown voltage"),
    ],
)
def test_a_mistake_leaves_no_folder(odesim, tmp_path, write_step, words, message):
    write_step()
    assert message in odesim.refuses("export", "out=export", *words)
    assert not (tmp_path / "export").exists()


def test_a_fitted_model_keeps_the_unit_of_its_run(odesim, tmp_path, write_model, write_step):
    write_step(header="time_ms,light,current_pA")
    odesim.succeeds("fit", f"model={write_model()}", "data=step.csv", "fit.starts=1", "out=run")
    odesim.succeeds("export", "model=run/fitted.yaml", "out=mod")
    assert "i = 0.001 * output" in (tmp_path / "mod/odesim_two.mod").read_text()
