import json

import numpy as np
import pytest

from odesim import InputError, ReadSettings, load_model, read_recordings, simulate

TIME = np.round(0.1 * np.arange(300), 1)
# Steps at 5 and 20 ms. The one of just 5 mV at 10 ms, and the ramp from 25 ms on, are none.
VOLTS = np.select([TIME < 5, TIME < 10, TIME < 20], [-80, 40, 35], -120 + 9 * (TIME - 25).clip(0))
CURRENT = np.random.default_rng(0).normal(size=300)


def blanked(path, **settings):
    (recording,) = read_recordings(path, ReadSettings(**{"blank_ms": 0.3} | settings))
    return recording.stimulus.time[~recording.counted].round(1).tolist()


@pytest.mark.parametrize(("title", "scale"), [("command_mV", 1), ("command_V", 1e-3)])
def test_the_samples_from_each_step_of_over_5_mv_on_are_left_out(save, title, scale):
    path = save(f"time_ms,{title},current_nA", TIME, scale * VOLTS, CURRENT)
    assert blanked(path) == [5, 5.1, 5.2, 20, 20.1, 20.2]
    assert blanked(path, blank_ms=0) == []
    assert blanked(path, window=[5.1, 15], mask=[[7, 7.1]]) == [5.1, 5.2, 7]
    assert blanked(path, downsample=5) == [5, 20]


@pytest.mark.parametrize("title", ["stim", "LED_V"])
def test_in_any_other_input_a_step_is_a_share_of_the_range(save, title):
    light = np.select([TIME < 5, TIME < 10, TIME < 20], [0, 1, 0.98], 0.9)
    path = save(f"time_ms,{title},current_nA", TIME, light, CURRENT)
    assert blanked(path, blank_ms=0.1) == [5, 20]


def test_an_input_from_elsewhere_has_its_steps_too(save):
    path = save("time_ms,current_nA", TIME, CURRENT)
    command = save("time_ms,command_mV", TIME, VOLTS, name="command.csv")
    assert blanked(path, blank_ms=0.1, stimulus=command) == [5, 20]
    assert blanked(path, blank_ms=0.1, pulses=[[3, 4]]) == [3, 4]


def test_blanking_nothing_is_noted_and_blanking_most_is_refused(save):
    path = save("time_ms,command_mV,current_nA", TIME, VOLTS, CURRENT)
    (ramp,) = read_recordings(path, ReadSettings(blank_ms=1, window=[22, 30]))
    assert any("leaves nothing out" in note for note in ramp.notes)
    with pytest.raises(InputError, match=r"blank_ms=12 would leave out most .* 2 steps"):
        blanked(path, blank_ms=12)
    with pytest.raises(InputError, match=r"read\.blank_ms"):
        blanked(path, blank_ms=-1)


@pytest.mark.parametrize("protocol", ["sine", "ap"])
def test_the_published_herg_values_give_the_known_errors(shared_data, protocol):
    published = json.loads((shared_data / "herg/published.json").read_text("utf-8"))["cell1"]
    model = load_model(shared_data.parent / "cases/channels/beattie.yaml")
    model = model.with_values(published["parameters"] | {"E": published["E_mV"]})
    (cell,) = read_recordings(shared_data / f"herg/cell1_{protocol}.csv", ReadSettings(blank_ms=5))
    current = simulate(model, cell.stimulus.input, cell.stimulus.dt).detach().numpy()
    error = np.sqrt(np.mean(cell.residual(current) ** 2))
    assert error == pytest.approx(published[f"{protocol}_rmse_nA"], abs=5e-6)
