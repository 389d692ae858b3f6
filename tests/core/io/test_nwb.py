from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.icephys import VoltageClampSeries, VoltageClampStimulusSeries

from odesim.errors import InputError
from odesim.io import inspect_recordings, read_recordings

COUNTS = np.random.default_rng(0).integers(-500, 500, 100).astype(np.int16)
STEP = np.repeat([0.0, 1.0, 0.0, 0.0], 25)


@pytest.fixture
def nwb():
    nwb = NWBFile("cell", "1", datetime(2024, 1, 1, tzinfo=UTC))
    nwb.create_icephys_electrode(name="e", description="", device=nwb.create_device(name="amp"))
    return nwb


def series(nwb, kind, name, data, **options):
    electrode = nwb.icephys_electrodes["e"]
    return kind(name=name, data=data, electrode=electrode, gain=1.0, rate=10_000.0, **options)


def saved(nwb, tmp_path):
    with NWBHDF5IO(tmp_path / "cell.nwb", "w") as io:
        io.write(nwb)
    return tmp_path / "cell.nwb"


def test_sweep_numbers_pair_the_series_and_values_are_scaled(nwb, tmp_path):
    for number, response, stimulus in ((2, "a", "z"), (1, "b", "y"), (3, "c", None)):
        sweep = {"sweep_number": np.uint32(number), "starting_time": 5.0 * number}
        scale = {"conversion": 1e-12 * number, "offset": 1e-10}
        nwb.add_acquisition(series(nwb, VoltageClampSeries, response, COUNTS, **scale, **sweep))
        if stimulus:
            options = {"conversion": 1e-3, **sweep}
            nwb.add_stimulus(
                series(nwb, VoltageClampStimulusSeries, stimulus, number * STEP, **options)
            )
    first, second, third = inspect_recordings(saved(nwb, tmp_path))["recordings"]
    assert (first["input"]["max"], second["input"]["max"], third["input"]) == (1e-3, 2e-3, None)
    assert (second["input"]["unit"], second["output"]["unit"], second["dt_ms"]) == ("V", "A", 0.1)
    assert second["output"]["mean"] == pytest.approx(COUNTS.mean() * 2e-12 + 1e-10, rel=1e-9, abs=0)


def test_the_recordings_table_pairs_parts_of_series(nwb, tmp_path):
    response = series(nwb, VoltageClampSeries, "response", COUNTS)
    stimulus = series(nwb, VoltageClampStimulusSeries, "stimulus", STEP)
    for first in (0, 50):
        nwb.add_intracellular_recording(
            electrode=response.electrode,
            response=response,
            response_start_index=first,
            response_index_count=50,
            stimulus=stimulus,
            stimulus_start_index=10,
            stimulus_index_count=50,
        )
    _, second = read_recordings(saved(nwb, tmp_path))
    np.testing.assert_array_equal(second.output, COUNTS[50:])
    np.testing.assert_array_equal(second.stimulus.input, STEP[10:60])


def test_light_belongs_to_the_sweep_that_it_overlaps(nwb, tmp_path):
    for name, begin in (("a", 1.0), ("b", 2.0)):
        nwb.add_acquisition(series(nwb, VoltageClampSeries, name, COUNTS, starting_time=begin))
        light = {"data": [begin] * 3, "unit": "watts", "rate": 1000.0}
        nwb.add_stimulus(TimeSeries(name=f"led {name}", starting_time=begin + 0.002, **light))
    for level, recording in enumerate(read_recordings(saved(nwb, tmp_path)), start=1):
        np.testing.assert_array_equal(
            recording.stimulus.input, np.repeat([0, level, 0], [20, 30, 50])
        )
        assert recording.stimulus.channel.unit == "W"


def test_damaged_and_foreign_files_are_refused(nwb, tmp_path):
    path = saved(nwb, tmp_path)
    with pytest.raises(InputError, match="no intracellular response"):
        read_recordings(path)
    with h5py.File(path, "r+") as file:
        file["acquisition/raw"] = h5py.ExternalLink("other.nwb", "/data")
    with pytest.raises(InputError, match="stored in another file"):
        read_recordings(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cut off"):
        read_recordings(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="not NWB 2"):
        read_recordings(path)
