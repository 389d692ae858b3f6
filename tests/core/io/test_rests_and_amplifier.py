"""What files say of the time between sweeps, and of the amplifier."""

import struct
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pynwb import NWBHDF5IO, NWBFile
from pynwb.icephys import VoltageClampSeries, VoltageClampStimulusSeries

from odesim.export import write_nwb
from odesim.io import ReadSettings, inspect_recordings, read_recordings, write_recording
from odesim.recording import Amplifier, Channel, Recording, Stimulus
from odesim.scripts.store.run_folder import RunFolder

STEP = np.repeat([0.0, 1.0, 0.0, 0.0], 25)  # 10 ms, and on from 2.5 to 5 ms
CURRENT = np.random.default_rng(0).normal(size=100)
CHRIMSON = "chrimson/18n270027_1.abf"


def rests(data, **keys):
    return [recording.rest_ms for recording in read_recordings(data, ReadSettings(**keys))]


@pytest.fixture
def nwb(tmp_path):
    """Write sweeps that start at the given seconds, with a step of each of the heights."""

    def nwb(starts, heights=(1, 1, 1), electrodes="aaa", filtering=None, **dials):
        file = NWBFile("cell", "1", datetime(2024, 1, 1, tzinfo=UTC))
        device = file.create_device(name="amp")
        for name in set(electrodes):
            file.create_icephys_electrode(
                name=name, description="", device=device, filtering=filtering
            )
        for k, start in enumerate(starts):
            shared = {"electrode": file.icephys_electrodes[electrodes[k]], "gain": 1.0}
            shared |= {"rate": 1e4, "starting_time": float(start), "sweep_number": np.uint32(k)}
            file.add_acquisition(VoltageClampSeries(name=f"r{k}", data=CURRENT, **shared, **dials))
            command = -0.08 + 0.1 * heights[k] * STEP
            file.add_stimulus(VoltageClampStimulusSeries(name=f"s{k}", data=command, **shared))
        with NWBHDF5IO(tmp_path / "cell.nwb", "w") as io:
            io.write(file)
        return tmp_path / "cell.nwb"

    return nwb


def test_a_rest_runs_from_the_end_of_one_sweep_to_the_start_of_the_next(nwb):
    path = nwb([1, 3, 3.01])
    assert rests(path) == [None, 1990, 0]
    assert rests(path, window=[1, 8]) == [None, 1993, 3]
    assert rests(path, downsample=3) == [None, 1990, 0]
    assert rests(path, rest_ms=50) == [None, 50, 50]
    assert rests(path, sweeps=[2, 1]) == [None, None]


def test_sweeps_without_real_times_or_of_other_cells_have_no_known_rest(nwb):
    assert rests(nwb([0, 0, 0])) == [None, None, None]
    assert rests(nwb([0, 1, 2], electrodes="abb"), electrode="*") == [None, None, 990]


@pytest.mark.parametrize("keys", [{"sweeps": [1, 3]}, {"window": [0, 4]}, {"window": [4, 10]}])
def test_a_stimulus_that_is_left_out_is_no_rest(nwb, keys):
    last = read_recordings(nwb([0, 1, 2]), ReadSettings(**keys))[-1]
    assert last.rest_ms is None and "may have been stimulated" in last.notes[-1]


def test_a_skipped_sweep_without_a_stimulus_is_rest(nwb):
    path = nwb([0, 1, 2], heights=(1, 0, 1))
    assert rests(path, sweeps=[1, 3]) == [None, 1990]
    assert rests(path, sweeps=[1, 3], rest_ms=100) == [None, 210]


def test_tables_have_a_rest_only_where_it_is_stated(save):
    time, aborted = np.arange(100) / 10, np.where(np.arange(100) < 70, CURRENT, 0)
    header = "time_ms,light,current_pA"
    files = [save(header, time, STEP, y, name=f"{k}.csv") for k, y in enumerate([aborted, CURRENT])]
    assert rests(files) == [None, None]
    assert rests(files, rest_ms=500) == [None, 503]
    assert rests(files, rest_ms=500, pulses=[[2, 3]], window=[1, 6]) == [None, 505]
    assert rests(files, rest_ms=500, pulses=[[2, 3], [8, 9]], window=[1, 6]) == [None, None]


def test_downsampling_does_not_move_the_output_in_time(save):
    time = np.arange(2000) / 10
    path = save("time_ms,light,current_pA", time, 1.0 * (time > 50), np.sin(time / 3))
    (found,) = read_recordings(path, ReadSettings(downsample=5))
    expected = np.sin(found.stimulus.time / 3)  # a shift by one of the file's samples gives 0.03
    np.testing.assert_allclose(found.output[20:-20], expected[20:-20], atol=2e-3)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"filtering": "4-pole Bessel, 2.9 kHz"}, (2900, None, None)),
        ({"filtering": "0.1 Hz high-pass"}, None),
        ({"filtering": "1-3000 Hz"}, None),
        ({"filtering": "2,9 kHz"}, None),
        ({"filtering": "10 kHz, then 2 kHz"}, None),
        ({"whole_cell_series_resistance_comp": 1e7}, None),
        (
            {"whole_cell_series_resistance_comp": 1e7, "resistance_comp_correction": 70.0},
            (None, 3, None),
        ),
        ({"whole_cell_series_resistance_comp": 10.0, "resistance_comp_correction": 70.0}, None),
        ({"whole_cell_capacitance_comp": 2.2e-11}, (None, None, 22)),
        ({"whole_cell_capacitance_comp": 22.0}, None),
        ({"whole_cell_capacitance_comp": np.nan}, None),
    ],
)
def test_nwb_gives_the_amplifier_where_its_fields_settle_it(nwb, fields, expected):
    (found,) = read_recordings(nwb([0], **fields))
    assert found.amplifier == (expected and Amplifier(*expected, source="read"))


def test_the_chrimson_file_gives_its_telegraphs_and_its_digitisers_times(shared_data):
    # Its synch array steps by 15,000,000 ticks of 2/3 µs, and a sweep lasts 2428 ms.
    path = shared_data / CHRIMSON
    assert rests(path, output=1) == [None] + [10_000 - 2428] * 6
    assert rests(path, output=1, window=[1100, 1500])[1] == 10_000 - 400
    assert rests(path, output=1, sweeps=[1, 2, 4]) == [None, 7572, None]
    assert set(rests(shared_data / "axon/pclamp11_4ch.abf", output="IN*", input="Cmd 0")) == {None}
    current, voltage = (
        inspect_recordings(path, ReadSettings(output=k))["recordings"][0] for k in (1, 2)
    )
    known = {"filter_hz": 2000, "series_mohm": None, "membrane_pf": 10.126, "source": "read"}
    assert current["amplifier"] == known
    assert voltage["amplifier"] == known | {"filter_hz": 10_000, "membrane_pf": None}
    assert current["input"]["dark"]["level"] == pytest.approx(-0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "corner", "rest"),
    [
        ({}, 2000, 57_000),
        ({4512: ("h", 0)}, None, 57_000),  # the telegraph is off
        ({4640: ("f", 1e5)}, None, 57_000),  # the filter is bypassed
        ({4640: ("f", np.nan), 4704: ("f", -1e30)}, None, 57_000),
        ({1178: ("f", 1500)}, 2000, 57_000),  # a conditioner's corner, without a conditioner
        ({1178: ("f", 1500), 1410: ("h", 1)}, 1200, 57_000),
        ({96: ("i", 0), 178: ("f", 5)}, 2000, 2000),  # no synch array, but an interval
        ({96: ("i", 0), 178: ("f", 0)}, 2000, None),
        ({130: ("f", np.nan), 178: ("f", np.inf)}, 2000, None),
        ({150: ("i", 4)}, 2000, None),  # sweeps are means of four runs
    ],
)
def test_abf1_headers_are_read_only_where_they_mean_something(
    shared_data, tmp_path, changes, corner, rest
):
    content = bytearray((shared_data / "axon/05210017_vc_abf1.abf").read_bytes())
    for offset, (layout, value) in changes.items():
        struct.pack_into(f"<{layout}", content, offset, value)
    (tmp_path / "cell.abf").write_bytes(content)
    found = read_recordings(tmp_path / "cell.abf", ReadSettings(input=3, output=1))[1]
    assert (found.amplifier and found.amplifier.filter_hz, found.rest_ms) == (corner, rest)


def recording(rest_ms, count=3):
    repeats = np.random.default_rng(count).normal(size=(count, 100))
    return Recording(
        Stimulus(STEP, 0.1, channel=Channel("light", "V")),
        repeats.mean(axis=0),
        Channel("current", "pA"),
        repeats=repeats if count > 1 else None,
        rest_ms=rest_ms,
        gap_ms=2000.0 if count > 1 else None,
        amplifier=Amplifier(5000.0, 2.5, 20.0, source="measured"),
    )


@pytest.fixture
def run(tmp_path):
    folder, written = RunFolder(tmp_path / "run"), [recording(r) for r in (None, 2500.0, 3100.0)]
    with folder.writing():
        folder.begin("discriminate", {}, {}, {})
        for number, each in enumerate(written, start=1):
            folder.write_recording(number, each)
            write_recording(folder.file(f"recordings/{number:03d}.csv"), each)
    return folder.path, written


def test_a_run_folder_comes_back_as_the_loop_saw_it(run):
    path, written = run
    for found, each in zip(read_recordings(path), written, strict=True):
        np.testing.assert_array_equal(found.repeats, each.repeats)
        assert (found.rest_ms, found.gap_ms) == (each.rest_ms, each.gap_ms)
        assert found.amplifier == each.amplifier
    assert rests([path / "recordings/001.csv", path / "recordings/003.csv"]) == [None, None]


def test_a_runs_repeats_are_cut_and_downsampled_with_their_mean(run):
    found = read_recordings(run[0], ReadSettings(window=[1, 9], baseline=[0, 2], downsample=2))[1]
    np.testing.assert_allclose(found.repeats.mean(axis=0), found.output, atol=1e-12)
    assert (found.rest_ms, found.gap_ms) == (2502, 2002)


def test_an_edited_table_or_a_damaged_archive_is_read_as_a_plain_table(run):
    path, written = run
    write_recording(path / "recordings/001.csv", replace(written[0], output=CURRENT))
    (path / "raw/002.npz").write_bytes(b"PK")
    *plain, whole = read_recordings(path)
    assert all(r.repeats is None and "without its repeats" in r.notes[0] for r in plain)
    assert whole.repeats is not None


def test_an_nwb_export_keeps_the_known_rests_and_invents_none(tmp_path):
    pauses = [(None, 1), (1234.5, 1), (0.0, 1), (None, 1), (500.0, 3), (700.0, 1)]
    write_nwb(tmp_path / "run.nwb", [recording(*pause) for pause in pauses])
    found = read_recordings(tmp_path / "run.nwb")
    assert [r.rest_ms for r in found] == [None, 1234.5, 0, None, 500, None]
    assert found[0].amplifier == Amplifier(5000, 2.5, 20, source="read")
    with NWBHDF5IO(tmp_path / "run.nwb") as io:
        fifth, sixth = (io.read().acquisition[f"response_00{k}"].starting_time for k in (5, 6))
    assert sixth - fifth == pytest.approx(3 * 0.01 + 2 * 2 + 0.7)
