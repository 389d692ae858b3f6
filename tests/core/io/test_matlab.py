from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.io import savemat

from odesim.errors import InputError
from odesim.io import ReadSettings, limits, read_recordings


def save_v73(path, variables):
    """As MATLAB does: HDF5 behind a text header, arrays transposed, and cells as references."""

    def store(group, name, value):
        if isinstance(value, dict):
            for field, item in value.items():
                store(group.require_group(name), field, item)
        elif isinstance(value, str):
            group[name] = np.array([[ord(c)] for c in value], dtype=np.uint16)
            group[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif np.asarray(value).dtype == object:
            refs = file.require_group("#refs#")
            for k, item in enumerate(value):
                store(refs, f"{name}{k}", item)
            links = [[refs[f"{name}{k}"].ref] for k in range(len(value))]
            group.create_dataset(name, data=links, dtype=h5py.ref_dtype)
        else:
            group[name] = np.atleast_2d(value).T
            group[name].attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=["v6", "v7", "v7.3"])
def mat(request, tmp_path):
    def mat(**variables):
        path = tmp_path / "cell.mat"
        if request.param == "v7.3":
            save_v73(path, variables)
        else:
            savemat(path, variables, do_compression=request.param == "v7")
        return path

    return mat


def test_vectors_are_found_inside_a_struct(mat, cell, assert_is_cell):
    fields = {"current_nA": cell.current, "t_ms": cell.time, "light": cell.light[:, None]}
    assert_is_cell(read_recordings(mat(rec=fields, note="x" * 500, gains=[1.0, 2.0])))


def test_one_matrix_is_a_table_without_a_header(mat, cell, assert_is_cell):
    table = np.column_stack([cell.time, cell.light, cell.current])
    assert_is_cell(read_recordings(mat(data=table)), unit="")


def test_a_matrix_of_sweeps_takes_its_step_from_the_sample_rate(mat, cell, assert_is_cell):
    path = mat(I_nA=np.stack([cell.current, 2 * cell.current]), light=cell.light, Fs=10_000.0)
    assert_is_cell(read_recordings(path, ReadSettings(sweeps=[2])), scale=2, start=0)


def test_cell_arrays_hold_sweeps_of_different_lengths(mat, cell):
    def cells(values):
        return np.array([values, values[:70]], dtype=object)

    path = mat(time_ms=cells(cell.time), light=cells(cell.light), I_nA=cells(cell.current))
    _, second = read_recordings(path)
    np.testing.assert_array_equal(second.output, cell.current[:70])


def test_version_4_reads_too(tmp_path, cell, assert_is_cell):
    variables = {"time_ms": cell.time, "light": cell.light, "I_nA": cell.current}
    savemat(tmp_path / "old.mat", variables, format="4")
    assert_is_cell(read_recordings(tmp_path / "old.mat"))


@pytest.mark.parametrize(
    "name", ["testhdf5_7.4_GLNX86", "testdouble_6.1_SOL2", "testdouble_7.4_GLNX86"]
)
def test_files_that_matlab_itself_wrote_hold_its_vector(name):
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / f"{name}.mat"
    (recording,) = read_recordings(path, ReadSettings(dt=1, pulses=[0, 1]))
    np.testing.assert_allclose(recording.output, np.arange(9) * np.pi / 4)


def test_a_truncated_or_oversized_file_is_refused(mat, cell, monkeypatch):
    path = mat(time_ms=cell.time, light=cell.light, I_nA=cell.current)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "VALUES", 100)
        with pytest.raises(InputError, match="limit"):
            read_recordings(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut off"):
        read_recordings(path)


def test_a_damaged_tag_is_refused_before_it_can_crash_scipy(tmp_path):
    savemat(tmp_path / "a.mat", {"I": np.arange(9.0)})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    assert data[176] == 9  # the type of the values: double
    data[176] = 0
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read_recordings(tmp_path / "a.mat")


def test_a_small_file_that_declares_a_huge_array_is_refused(tmp_path):
    save_v73(tmp_path / "huge.mat", {})
    with h5py.File(tmp_path / "huge.mat", "r+") as file:
        file.create_dataset("I", shape=(10**11, 1), dtype="f8", chunks=(1024, 1))
    with pytest.raises(InputError, match="limit"):
        read_recordings(tmp_path / "huge.mat")
