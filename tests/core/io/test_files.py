import csv
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odesim.errors import InputError
from odesim.io import read_recordings, write_atomically, write_recording, write_table
from odesim.recording import Channel, Recording, Stimulus


def names(data):
    return [recording.name for recording in read_recordings(data)]


def test_a_folder_reads_in_natural_order_without_its_paperwork(plain, tmp_path):
    for name in ("cell10.csv", "Cell2.CSV", "cell1.txt"):
        plain(name=name)
    for name in ("SOURCE.md", "LICENSE", "expected.json", "._cell1.txt", "protocol.txt"):
        (tmp_path / name).write_text("Recorded on rig two.")
    assert names(tmp_path) == ["cell1.txt", "Cell2.CSV", "cell10.csv"]
    assert "protocol.txt holds no table" in read_recordings(tmp_path)[0].notes[0]


def test_paths_work_as_typed_and_as_globs(plain, tmp_path):
    folder = tmp_path / "Zoë [day 1], a=b"
    for name in ("a[1].csv", "a1.csv", "a2.csv"):
        plain(name=f"{folder.name}/{name}")
    assert names(str(folder / "a[1].csv")) == ["a[1].csv"]
    assert names(str(folder / "a?.csv")) == names(str(folder / "a[12].csv")) == ["a1.csv", "a2.csv"]
    assert names([folder / "a2.csv", folder]) == ["a2.csv", "a1.csv", "a[1].csv"]
    assert len(names(str(tmp_path / "**" / "*.csv"))) == 3


def test_files_of_one_name_stay_apart(plain):
    assert len(set(names([plain(name="a/cell.csv"), plain(name="b/cell.csv")]))) == 2


def test_a_run_folder_reads_as_its_recordings(plain, tmp_path):
    plain(name="recordings/001.csv")
    plain(name="next_stimulus.csv")
    (tmp_path / "config.yaml").touch()
    assert names(tmp_path) == ["001.csv"]


@pytest.mark.parametrize("data", ["absent.csv", "*.abf", "", [], [3], None, "x" * 5000, "a\0b"])
def test_data_that_names_no_file_is_refused(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        read_recordings(data)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "run" / "result.json"
    write_atomically(path, "old µ")

    def fail(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        write_atomically(path, b"new")
    assert [file.read_bytes() for file in path.parent.iterdir()] == ["old µ".encode()]


def test_names_never_become_formulas(tmp_path):
    columns = [("=1+1", [-1.5]), (Channel("@a;=b", "mV"), ["-cmd"]), ("fine", ["x"])]
    write_table(tmp_path / "table.csv", columns)
    with open(tmp_path / "table.csv", newline="") as file:
        assert list(csv.reader(file)) == [["'=1+1", "'@a;=b (mV)", "fine"], ["-1.5", "'-cmd", "x"]]


def test_reading_a_table_imports_no_heavy_library(plain):
    heavy = "{'torch', 'scipy', 'pandas', 'h5py', 'pynwb', 'pyabf', 'openpyxl', 'igor2'}"
    code = (
        "import sys, odesim.io; odesim.io.read_recordings(sys.argv[1]); "
        f"print({heavy} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, plain()], text=True) == "set()\n"


@given(st.lists(st.booleans(), min_size=3, max_size=30))
def test_samples_that_did_not_count_do_not_count_when_read_again(tmp_path_factory, flags):
    mask, path = np.array([*flags, True]), tmp_path_factory.getbasetemp() / "masked.csv"
    light, output = np.arange(len(mask)) // 2, np.where(mask, np.arange(len(mask)) + 0.5, np.nan)
    write_recording(path, Recording(Stimulus(light, 0.1, start=-0.7), output, mask=mask))
    (again,) = read_recordings(path)
    assert again.counted.tolist() == mask.tolist()
    np.testing.assert_array_equal(again.output, output)
    np.testing.assert_array_equal(again.stimulus.input, light)
