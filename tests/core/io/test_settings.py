import numpy as np
import pytest

from odesim.errors import InputError
from odesim.io import ReadSettings, inspect_recordings, read_recordings, read_stimulus


def read(path, **settings):
    (recording,) = read_recordings(path, ReadSettings(**settings))
    return recording


@pytest.mark.parametrize(
    "bad",
    [
        {"mask": [[5, 1]]},
        {"mask": "0-5"},
        {"window": [1]},
        {"baseline": [0, float("nan")]},
        {"pulses": [[0, 1, 2, 3]]},
        {"pulses": [[0, 1]], "stimulus": "light.csv"},
        {"sweeps": [0]},
        {"downsample": 1.5},
        {"dt": 0},
        {"time_unit": "pA"},
        {"decimal": ";"},
        {"encoding": "base64"},
        {"output": 1.5},
        {"keep_zeros": "maybe"},
    ],
    ids=str,
)
def test_an_impossible_setting_is_refused_by_its_key(bad):
    with pytest.raises(InputError, match=rf"read\.{next(iter(bad))}"):
        ReadSettings(**bad)


def test_the_baseline_may_lie_outside_the_window(cell, plain):
    recording = read(plain(), window=[0, 3], baseline=[-2, 0], mask=[[1, 1.5]])
    assert recording.stimulus.start == 0
    np.testing.assert_allclose(recording.output, cell.current[20:50] - cell.current[:20].mean())
    assert np.flatnonzero(~recording.mask).tolist() == [10, 11, 12, 13, 14]


@pytest.mark.parametrize("key", ["window", "baseline"])
def test_a_stretch_outside_the_sweep_names_its_span(plain, key):
    with pytest.raises(InputError, match=rf"read\.{key} .* between -2 and 10 ms"):
        read(plain(), **{key: [100, 200]})


def test_a_masked_stretch_may_hold_nan(cell, plain):
    cell.current[30] = np.nan
    assert read(plain(), mask=[1, 1.1]).counted.sum() == 119


def test_downsampling_removes_what_would_alias_and_keeps_phase_and_dose(save):
    time = np.round(0.05 * np.arange(4000), 2)
    slow, fast = np.sin(2 * np.pi * 0.1 * time), np.sin(2 * np.pi * 1.9 * time)
    light = np.where(np.arange(4000) == 1003, 5.0, 0.0)
    recording = read(save("time_ms,light,I", time, light, slow + fast), downsample=10)
    assert recording.stimulus.dt == 0.5
    np.testing.assert_allclose(recording.output[15:-15], slow[::10][15:-15], atol=2e-3)
    assert recording.stimulus.input.sum() * 0.5 == pytest.approx(5 * 0.05)


def test_a_masked_artefact_does_not_ring_into_the_downsampled_sweep(cell, plain):
    cell.current[50:53] = 1000
    recording = read(plain(), downsample=4, mask=[[3, 3.3]])
    assert np.abs(recording.output).max() < 1.1
    assert np.flatnonzero(~recording.mask).tolist() == [12, 13]


def test_pulse_times_make_the_input(cell, save, assert_is_cell):
    path = save("time_ms,current_nA", cell.time, cell.current)
    assert_is_cell([read(path, pulses=[[0, 5, 1.5]])])
    assert_is_cell([read(path, pulses=[[0, 2], [2, 5]], level=1.5)])
    with pytest.raises(InputError, match="covers no sample"):
        read(path, pulses=[[500, 600]])


def test_levels_go_by_files_or_by_sweeps(cell, save, tmp_path):
    for name in ("a.csv", "b.csv"):
        save("time_ms,I,I,I", cell.time, *[cell.current] * 3, name=name)

    def levels(level):
        recordings = read_recordings(tmp_path, ReadSettings(pulses=[0, 5], level=level))
        return [recording.stimulus.input.max() for recording in recordings]

    assert levels([1, 2]) == [1, 1, 1, 2, 2, 2]
    assert levels([1, 2, 3]) == [1, 2, 3, 1, 2, 3]
    assert levels([1, 2, 3, 4, 5, 6]) == [1, 2, 3, 4, 5, 6]
    with pytest.raises(InputError, match="4 levels for 2 files with 6 sweeps"):
        levels([1, 2, 3, 4])


@pytest.mark.parametrize("step", [1, 0.1, 0.02])
def test_a_stimulus_file_may_have_another_step(cell, save, assert_is_cell, step):
    path = save("time_ms,current_nA", cell.time, cell.current)
    time = np.round(np.arange(-3, 11, step), 2)
    light = save("time_ms,LED", time, 1.5 * ((time >= 0) & (time < 5)), name="light.csv")
    assert_is_cell([read(path.parent, stimulus=light)])


def test_a_stimulus_file_has_to_cover_the_sweep(cell, plain, save):
    light = save("time_ms,light", cell.time[:60], cell.light[:60], name="light.csv")
    with pytest.raises(InputError, match=r"lasts from -2 to 4 ms, but cell\.csv from -2 to 10 ms"):
        read(plain(), stimulus=light)
    assert len(read(plain(), stimulus=light, window=[-2, 4])) == 60


def test_stimulus_files_pair_with_recordings_in_order(cell, save, tmp_path):
    for k in (1, 2, 10):
        save("time_ms,I_nA", cell.time, cell.current, name=f"cell{k}.csv")
        save("time_ms,light", cell.time, k * cell.light, name=f"light{k}.csv")
    recordings = read_recordings(tmp_path, ReadSettings(stimulus=str(tmp_path / "light*")))
    assert [r.stimulus.input.max() for r in recordings] == [1.5, 3, 15]


@pytest.mark.parametrize("titles", ["time_ms,light,current", "time_ms,a,b", "time_ms,V,I,C,O"])
def test_the_input_of_a_recording_is_a_stimulus(cell, save, titles):
    outputs = [k * cell.current for k in range(1, titles.count(","))]
    stimulus = read_stimulus(save(titles, cell.time, cell.light, *outputs))
    np.testing.assert_array_equal(stimulus.input, cell.light)


def test_pulses_without_a_level_or_in_seconds_get_a_note(tmp_path):
    path = tmp_path / "cell.csv"
    path.write_text("time_ms,current_pA\n" + "".join(f"{n / 10},{n % 7}\n" for n in range(9000)))

    def notes(*pulse):
        return " ".join(read_recordings(path, ReadSettings(pulses=[pulse]))[0].notes)

    assert "read.level" in notes(100, 600) and "not in s" not in notes(100, 600)
    assert "read.level" not in notes(0.1, 0.6, 2) and "not in s" in notes(0.1, 0.6, 2)


def test_a_question_that_several_files_raise_is_asked_once(tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.csv").write_text("time_ms,current_pA\n0,1\n1,3\n2,2\n")
    (question,) = inspect_recordings(tmp_path)["questions"]
    assert "a.csv and 2 more: no input was found" in question
