import numpy as np
import pytest

from odesim.io import ReadSettings, read_recordings

TIME = np.round(0.1 * np.arange(2000), 1)
PULSE = np.where((TIME >= 5) & (TIME < 10), 1.0, 0.0)


@pytest.mark.parametrize("filler", [0, np.nan, ""])
@pytest.mark.parametrize("padded", [1, 2, 3], ids=["output", "input too", "time too"])
def test_the_padding_of_an_aborted_sweep_is_dropped_with_a_note(cell, save, filler, padded):
    columns = [cell.time, cell.light, cell.current]
    columns[-padded:] = [[*column[:50], *[filler] * 70] for column in columns[-padded:]]
    (recording,) = read_recordings(save("time_ms,light,current_nA", *columns))
    np.testing.assert_array_equal(recording.output, cell.current[:50])
    assert any("padding" in note for note in recording.notes) or (filler, padded) == ("", 3)


def test_zeros_can_be_declared_data(cell, plain):
    cell.current[50:] = 0
    assert len(read_recordings(plain(), ReadSettings(keep_zeros=True))[0]) == 120


@pytest.mark.parametrize(
    "output",
    [
        np.zeros(2000),
        np.round(np.exp(-TIME / 3), 6),
        np.round(np.exp(-TIME / 0.05), 3),
        np.exp(-TIME * 20),
        PULSE * (1 - np.exp(-TIME / 3)),
    ],
    ids=["dark", "rounded decay", "fast rounded decay", "underflow", "no driving force"],
)
def test_true_zeros_of_a_simulation_are_kept(save, output):
    (recording,) = read_recordings(save("time_ms,light,I", TIME, PULSE, output))
    assert (len(recording), recording.notes) == (2000, ())


def test_a_noise_free_sweep_that_drops_to_zero_without_cause_was_aborted(save):
    output = np.where(TIME < 50, np.exp(-TIME / 30), 0)
    assert len(read_recordings(save("time_ms,light,I", TIME, PULSE, output))[0]) == 500


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_sweep_that_never_started_is_left_out(cell, save, filler):
    outputs = cell.current, [filler] * 120, cell.current
    recordings = read_recordings(save("time_ms,light,I,I,I", cell.time, cell.light, *outputs))
    assert [r.name for r in recordings] == ["cell.csv sweep 1", "cell.csv sweep 3"]
    assert "sweep 2 holds nothing but padding" in recordings[0].notes[0]
