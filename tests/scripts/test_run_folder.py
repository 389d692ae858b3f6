import json
import subprocess
import sys

import numpy as np
import pytest

from odesim import Channel, InputError, Recording, Stimulus
from odesim.scripts.store.run_folder import RunFolder


def store(path, **result):
    folder = RunFolder(path)
    with folder.writing():
        folder.begin("example", {"seed": 0}, {}, {})
        folder.write_json(result)
    return folder


def test_a_recording_reads_back_bit_for_bit(tmp_path):
    random = np.random.default_rng(0)
    repeats = random.normal(size=(3, 50))
    stimulus = Stimulus(random.random(50), 1 / 3, -0.7, Channel("Lumière", "mW/mm²"))
    recording = Recording(
        stimulus, repeats.mean(0), Channel("I", "pA"), repeats[0] > 0, repeats, "a", ("clipped",)
    )
    store(tmp_path).write_recording(1, recording)
    back = RunFolder(tmp_path).read_recording(1)
    np.testing.assert_equal(vars(back.stimulus), vars(stimulus))
    np.testing.assert_equal(vars(back) | {"stimulus": 0}, vars(recording) | {"stimulus": 0})


def test_results_are_strict_json(tmp_path, read_result):
    store(tmp_path, errors={"a": np.float32("nan"), "b": np.array([np.inf, 1.5])}, n=np.int64(2))
    assert read_result(tmp_path) == {"format": 1, "errors": {"a": None, "b": [None, 1.5]}, "n": 2}


def test_a_second_process_cannot_write_the_folder(tmp_path):
    script = (
        "from odesim.scripts.store.run_folder import RunFolder\nwith RunFolder('.').writing(): pass"
    )
    with RunFolder(tmp_path).writing():
        other = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert b"Another odesim is writing" in other.stderr


def test_a_run_that_stores_nothing_leaves_no_folder(tmp_path):
    folder = RunFolder(tmp_path / "runs" / "new")
    with pytest.raises(InputError), folder.writing():
        folder.begin("example", {}, {}, {})
        raise InputError("The recording is flat.")
    assert not list(tmp_path.iterdir())


def test_an_old_run_stays_until_its_replacement_stores_something(tmp_path, read_result):
    store(tmp_path, answer=1).write_arrays("raw/001.npz", {"x": [1]})
    (tmp_path / "my notes.txt").write_text("cell 3 was leaky")
    with (folder := RunFolder(tmp_path)).writing():
        folder.begin("example", {}, {}, {})
    assert read_result(tmp_path)["answer"] == 1
    store(tmp_path, answer=2)
    assert read_result(tmp_path)["answer"] == 2
    assert not (tmp_path / "raw").exists()
    assert (tmp_path / "my notes.txt").exists()


def test_only_a_new_or_empty_folder_is_free(tmp_path):
    RunFolder(tmp_path).check_free(overwrite=False)
    store(tmp_path / "run")
    RunFolder(tmp_path / "run").check_free(overwrite=True)
    for path, overwrite, message in [
        (tmp_path / "run", False, "already holds a run"),
        (tmp_path, True, "holds other files"),
        (tmp_path / "run" / "result.json" / "below", True, "not a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            RunFolder(path).check_free(overwrite=overwrite)


def test_a_newer_format_and_a_damaged_file_are_named(odesim, tmp_path):
    manifest = store(tmp_path / "run").manifest
    (tmp_path / "run" / "result.json").write_text('{"format": 1, "ro')
    assert "result.json is missing or damaged" in odesim.refuses("report", "run=run")
    (tmp_path / "run" / "run.json").write_text(json.dumps(manifest | {"format": 99}))
    assert "Upgrade odesim" in odesim.refuses("report", "run=run")
