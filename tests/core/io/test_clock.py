import numpy as np
import pytest

from odesim.errors import InputError
from odesim.io import ReadSettings, read_recordings, read_stimulus


def step_of(save, stamps, title="time_ms", **settings):
    path = save(f"{title},light", stamps, np.ones(len(stamps)))
    return read_stimulus(path, ReadSettings(**settings)).dt


@pytest.mark.parametrize(
    ("step", "form"),
    [
        (1 / 30, ".3f"),
        (1 / 30, ".2f"),
        (0.15, ".1f"),
        (0.05, ".1f"),
        (0.1024, ".1f"),
        (0.025, ".4g"),
    ],
)
def test_rounded_stamps_give_the_true_step(save, step, form):
    stamps = [format(n * step, form) for n in range(6000)]
    assert step_of(save, stamps) == pytest.approx(step, rel=1e-12)


def test_single_precision_stamps_late_in_a_session_give_the_true_step(save):
    stamps = (600 + 5e-5 * np.arange(5000)).astype(np.float32).astype(float)
    assert step_of(save, stamps, "time_s") == 0.05


@pytest.mark.parametrize("lost", [[1], [500], [998], [100, 130, 800], range(300, 340)])
def test_lost_rows_are_not_taken_for_rounding(save, lost):
    with pytest.raises(InputError, match="time steps from"):
        step_of(save, np.delete(np.round(0.1 * np.arange(1000), 1), lost))


def test_a_doubled_row_is_refused_unless_the_step_is_given(save):
    stamps = np.insert(np.arange(100.0), 50, 50)
    with pytest.raises(InputError, match=r"line 53: time steps from 50 to 50 ms.*read\.dt"):
        step_of(save, stamps)
    assert step_of(save, stamps, dt=1) == 1


def test_time_without_a_unit_is_read_only_where_one_unit_makes_sense(save):
    assert step_of(save, 1e-4 * np.arange(9), "time") == 0.1
    assert step_of(save, 0.1 * np.arange(9), "time") == 0.1
    for step in (0.005, 50):
        with pytest.raises(InputError, match=r"read\.time_unit"):
            step_of(save, step * np.arange(9), "time")
    assert step_of(save, 50 * np.arange(9), "time", time_unit="us") == 0.05


def test_a_table_without_time_needs_its_step(cell, save, assert_is_cell):
    path = save("sample,light,current_nA", range(120), cell.light, cell.current)
    with pytest.raises(InputError, match=r"read\.dt"):
        read_recordings(path)
    assert_is_cell(read_recordings(path, ReadSettings(dt=0.1)), start=0)
