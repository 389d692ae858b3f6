"""An LED's calibration turns a recorded drive into light."""

import numpy as np
import pytest

from odesim.errors import InputError
from odesim.io import ReadSettings, read_recordings
from odesim.io.light import drive_for
from odesim.recording import Stimulus

TABLE = "drive (V),light (mW)\n1,2\n2,10\n4,14\n"


@pytest.fixture
def read(cell, save, tmp_path):
    """Read a flash of some volts from a folder that also holds its calibration."""

    def read(volts, table=TABLE, unit="V", **keys):
        (tmp_path / "led.csv").write_text(table)
        drive = volts * (cell.light > 0)
        save(f"time_ms,IN 1 ({unit}),current_nA", cell.time, drive, cell.current)
        settings = ReadSettings(calibration=tmp_path / "led.csv", **keys)
        return read_recordings(tmp_path, settings)[0]

    return read


def test_light_is_interpolated_between_the_rows(read):
    found = read(1.5).stimulus
    assert (set(found.input), found.channel.unit) == ({0, 6}, "mW")
    assert set(read(3000, unit="mV").stimulus.input) == {0, 12}
    assert set(read(0, pulses=[[0, 5, 3]]).stimulus.input) == {0, 12}


def test_downsampling_averages_the_light_and_not_the_volts(read):
    assert set(read(2, downsample=8).stimulus.input) == {0, 5, 7.5, 10}


def test_nothing_is_extrapolated_in_silence(read):
    with pytest.raises(InputError, match=r"reaches 4\.5 V, but .* ends at 4 V"):
        read(4.5)
    assert "just above the table's last row" in read(4.01).notes[-1]
    assert "below the table's first row" in read(0.5).notes[-1]
    with pytest.raises(InputError, match="turns volts into light"):
        read(1, unit="pA")


def test_one_of_several_columns_is_chosen_and_its_blank_cells_are_skipped(read):
    table = "volts,blue,red\n1,2,1\n2,10,\n3,12,5\n4,14,6\n"
    with pytest.raises(InputError, match='calibration_column to one of 2 "blue", 3 "red"'):
        read(2, table)
    assert read(2, table, calibration_column="red").stimulus.input.max() == 3
    moved = "red,drive (V),blue\n1,1,2\n5,3,12\n"
    assert read(2, moved, calibration_column="red").stimulus.input.max() == 3
    with pytest.raises(InputError, match="line 3"):
        read(2, table.replace("10,", "10,#REF!"), calibration_column="red")


def test_the_chrimson_workbook_gives_the_light_of_its_rows(shared_data):
    folder = shared_data / "chrimson"

    def read(**keys):
        table = folder / "Rig_2_LED_power.xlsx"
        return read_recordings(folder, ReadSettings(output=1, calibration=table, **keys))

    levels = [r.stimulus.input.max() for r in read(calibration_column="LED_630_100%")]
    np.testing.assert_allclose(levels, [7.444, 12.78, 18.56, 21.89, 25.56, 28.89, 32], rtol=2e-3)
    with pytest.raises(InputError, match=r"read\.calibration_column .*LED_520_100%"):
        read()
    with pytest.raises(InputError, match=r"differ\. Set read\.calibration_sheet"):
        read(calibration_column="LED_630_50%")
    (first,) = read(calibration_column="LED_630_50%", calibration_sheet="Sheet1", sweeps=[1])
    assert first.stimulus.input.max() == pytest.approx(2.189, rel=1e-3)


def test_a_table_without_any_light_is_refused(read):
    with pytest.raises(InputError, match="has no light"):
        read(1, table="drive (V),light (mW)\n1,0\n2,0\n")


def test_light_goes_back_to_the_drive_that_gives_it(tmp_path):
    (tmp_path / "led.csv").write_text("drive (V),light (mW)\n1,0\n2,10\n4,14\n")
    settings = ReadSettings(calibration=tmp_path / "led.csv")
    drive = drive_for(Stimulus(np.array([0, 5, 12, 14]), 0.1), settings)
    assert (drive.input.tolist(), drive.channel.unit) == ([0, 1.5, 3, 4], "V")
    with pytest.raises(InputError, match="from 0 to 14"):
        drive_for(Stimulus(np.array([0, 15]), 0.1), settings)
