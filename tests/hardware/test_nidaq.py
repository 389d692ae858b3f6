"""The NI rig, through the real client and the simulated device."""

import subprocess
import sys
import time
from dataclasses import replace

import nidaqmx
import numpy as np
import pytest

from odesim import InputError, Stimulus
from odesim.hardware import (
    Artefacts,
    NidaqRig,
    NidaqSettings,
    Repetition,
    RigError,
    SimulatedDevice,
    VirtualCell,
)
from odesim.hardware.nidaq.card import Card
from odesim.hardware.nidaq.driver import Driver

QUICK = Repetition(repeats=3, dark_gap_ms=0)


@pytest.mark.parametrize("wiring", [{}, {"unit": "pA", "gain": -0.002, "terminal": "rse"}])
def test_a_step_is_recorded_in_step_with_the_light_and_less_its_baseline(
    simulated, step, closed_form, wiring
):
    with simulated(**wiring) as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(step())
    per_na = 1000 if wiring else 1
    # One sample early or late would be off by 0.08 nA.
    np.testing.assert_allclose(recording.output / per_na, closed_form(), atol=0.003)
    assert recording.sweeps.shape == (3, 450) and recording.repeats.shape == (3, 400)
    assert recording.sweeps[:, :150].mean() / per_na == pytest.approx(-0.02, abs=0.001)
    np.testing.assert_allclose(recording.repeats.mean(axis=0), recording.output)


def test_the_averaged_recording_has_the_cells_noise(simulated, step, closed_form):
    with simulated(noise=0.05) as device, NidaqRig(device.settings, Repetition(5, 0)) as rig:
        assert np.std(rig.record(step()).output - closed_form()) == pytest.approx(0.05, rel=0.15)


def test_a_coerced_rate_changes_the_time_base(simulated, step, closed_form):
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(step(dt=0.012345678))
    assert recording.stimulus.dt == pytest.approx(0.01234, rel=1e-12)  # 1234 ticks of 100 MHz
    np.testing.assert_allclose(recording.output, closed_form(dt=0.01234), atol=0.003)


def test_a_set_rate_holds_the_stimulus_over_more_samples(simulated, step, closed_form):
    with simulated(rate_hz=20_000) as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(step())
    np.testing.assert_array_equal(recording.stimulus.input, np.repeat(step().input, 2))
    np.testing.assert_allclose(recording.output[::2], closed_form(), atol=0.003)


def test_a_sweep_longer_than_one_message_and_the_default_time_out_is_whole(simulated):
    light = np.zeros(600_000)
    light[-5000:] = 2
    with simulated() as device, NidaqRig(device.settings, Repetition(1, 0)) as rig:
        output = rig.record(Stimulus(light, 0.02)).output
    assert np.abs(output[:-5000]).max() < 0.005
    assert output[-1] == pytest.approx(-1.6, abs=0.005)


def test_the_dark_gap_is_kept_and_its_last_one_is_left_to_the_caller(simulated, step, monkeypatch):
    now, starts = [0.0], []

    def sweep(card, volts, rate_hz, not_before):
        starts.append(max(now[0], not_before))
        now[0] = starts[-1] + len(volts) / rate_hz
        return np.zeros(len(volts)), starts[-1]

    monkeypatch.setattr(Card, "sweep", sweep)
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: now[0])})
    monkeypatch.setattr("odesim.hardware.nidaq.rig.time", clock)
    with simulated(speed=1) as device, NidaqRig(device.settings, Repetition(2, 2000)) as rig:
        first = rig.record(step())
        assert now[0] == pytest.approx(2 * 2.04)
        now[0] += 1.5  # a fit, which costs the cell no time
        second = rig.record(step())
        now[0] += 7  # one that outlasts the gap; the baseline of 5 ms follows it
        third = rig.record(step())
    np.testing.assert_allclose(np.diff(starts[:4]), 2.04)
    rests = [(one.rest_ms, one.gap_ms) for one in (first, second, third)]
    assert rests == [(None, 2000), (2000, 2000), (7005, 2000)]


def test_in_real_time_the_stated_rest_is_the_one_that_the_cell_had(two_states):
    slow = two_states.with_values({"k_close": 0.001})  # its current is a clock, with τ = 1 s
    cell, light = VirtualCell(slow, artefacts=Artefacts(memory=True)), np.repeat([0.0, 5], 50)
    with (
        SimulatedDevice(cell, NidaqSettings(baseline_ms=50, subtract_baseline=False)) as device,
        NidaqRig(device.settings, Repetition(1, 100)) as rig,
    ):
        first = rig.record(Stimulus(light, 1.0))
        time.sleep(0.5)
        second = rig.record(Stimulus(light, 1.0))
    decayed = (second.output[0] + 0.02) / (first.output[-1] + 0.02)
    assert second.rest_ms > 550
    assert second.rest_ms == pytest.approx(-1000 * np.log(decayed), abs=50)


def test_the_rest_after_a_failed_sweep_is_unknown(simulated, step):
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        rig.record(step())
        device.inject("timeout")
        with pytest.raises(RigError):
            rig.record(step())
        assert rig.record(step()).rest_ms is None


def test_the_card_waits_for_the_end_of_the_gap(simulated, step):
    with simulated(speed=1) as device, NidaqRig(device.settings, Repetition(2, 105)) as rig:
        began = time.monotonic()
        rig.record(step())
        assert time.monotonic() - began >= 0.1


def test_the_holding_potential_is_set_and_outlasts_the_run(simulated):
    with simulated(holding_mv=-60) as device:
        with NidaqRig(device.settings):
            pass
        assert device.output("ao1") == -3.0


def test_a_calibrated_led_gives_the_light_that_was_asked_for(
    simulated, step, closed_form, tmp_path
):
    table = tmp_path / "led.csv"
    table.write_text("volts,light (mW/mm2)\n0.5,0\n2,1\n10,3\n")
    with simulated(calibration=str(table)) as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(step())
        assert rig.led.drive(np.array([0, 0.5, 2, 3])).tolist() == [0, 1.25, 6, 10]
    assert recording.stimulus.channel.unit == "mW/mm2"
    np.testing.assert_allclose(recording.output, closed_form(), atol=0.003)


def test_clipped_samples_are_reported_and_do_not_count(simulated, step, closed_form):
    with simulated(input_range_v=1, gain=1) as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(step())
    assert "clipped" in recording.notes[0]
    assert not recording.counted[closed_form() < -0.99].any()
    assert recording.counted[closed_form() > -0.97].all()


@pytest.mark.parametrize(
    ("wrong", "remedy"),
    [
        ({"device": "Dev2"}, "Set hardware.device to Dev1"),
        ({"input_channel": "ai99"}, "odesim rig"),
        ({"led_channel": "ao5"}, "odesim rig"),
        ({"rate_hz": 1e6}, "hardware.rate_hz"),
        ({"input_range_v": 20}, "input_range_v"),
    ],
)
def test_wrong_wiring_gets_one_line_with_the_remedy(simulated, step, wrong, remedy):
    with (
        simulated() as device,
        pytest.raises(RigError, match=remedy) as refusal,
        NidaqRig(replace(device.settings, **wrong), QUICK) as rig,
    ):
        rig.record(step())
    assert "\n" not in str(refusal.value)


def test_a_missing_driver_says_how_to_install_it_and_how_to_rehearse(monkeypatch):
    def absent(*_, **__):
        raise nidaqmx.errors.DaqNotFoundError("Could not find an installation of NI-DAQmx.")

    monkeypatch.setattr(nidaqmx, "Task", absent)  # so that a bench's real card is never touched
    with pytest.raises(RigError, match=r"installdriver.*hardware.simulate=true"), NidaqRig():
        pass


def test_a_missing_client_says_how_to_install_it_and_the_rig_needs_no_torch():
    script = """
import sys, odesim.hardware
sys.modules["nidaqmx"] = None
try:
    odesim.hardware.NidaqRig
except odesim.InputError as error:
    print(error)
del sys.modules["nidaqmx"]
assert odesim.hardware.NidaqRig and odesim.hardware.Client and "torch" not in sys.modules
"""
    assert "pip install" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_a_card_that_another_program_or_odesim_holds_is_refused(simulated, step):
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        with pytest.raises(RigError, match="Another odesim"), NidaqRig(device.settings):
            pass
        with Driver(device.settings.server).task("Clampex") as other:
            other.ai_channels.add_ai_voltage_chan("Dev1/ai3")
            other.timing.cfg_samp_clk_timing(1000, samps_per_chan=10)
            other.start()
            with pytest.raises(RigError, match="Close the program"):
                rig.record(step())
        rig.record(step())


@pytest.mark.parametrize(
    "bad",
    [
        {"led_channel": "ao0:1"},
        {"device": "Dev1/ao1,Dev2"},
        {"led_max_v": 11},
        {"gain": 0},
        {"terminal": "single"},
        {"holding_mv": -600},
        {"holding_mv": -60, "holding_channel": "ao0"},
        {"server": "no port"},
        {"max_dose_s": 0},
    ],
)
def test_impossible_wiring_is_refused_by_its_key(bad):
    with pytest.raises(InputError, match=f"hardware.{list(bad)[-1]}"):
        NidaqSettings(**bad)


@pytest.mark.parametrize("product", ["USB-6001", "USB-6003", "PCIe-6321"])
def test_a_pfi_line_starts_light_and_recording_together(simulated, step, closed_form, product):
    with (
        simulated(product=product, trigger="PFI0") as device,
        NidaqRig(device.settings, QUICK) as rig,
    ):
        np.testing.assert_allclose(rig.record(step(dt=0.2)).output, closed_form(dt=0.2), atol=0.01)


@pytest.mark.parametrize(
    ("wiring", "dt", "remedy"),
    [
        ({}, 0.2, r"P0\.0 to PFI 0, and hardware\.trigger=PFI0"),
        ({"trigger": "PFI2"}, 0.2, "no route"),
        ({"trigger": "PFI0"}, 0.1, "at most 5000 Hz"),
        ({"trigger": "PFI0", "input_channel": "ai4", "terminal": "diff"}, 0.2, "terminal mode"),
        ({"trigger": "PFI0", "terminal": "nrse"}, 0.2, "terminal mode"),
        ({"trigger": "PFI0", "trigger_line": "port0/line9"}, 0.2, "no such channel"),
    ],
)
def test_the_opening_check_finds_what_a_small_card_cannot_do(simulated, wiring, dt, remedy):
    with simulated(product="USB-6002", **wiring) as device, NidaqRig(device.settings) as rig:
        with pytest.raises(RigError, match=remedy):
            rig.rate_hz(dt)
        assert device.sweeps == 0


def test_a_missing_trigger_wire_plays_no_light_and_is_named(simulated, step, monkeypatch):
    monkeypatch.setattr("odesim.hardware.nidaq.card._PATIENCE_S", 0.05)
    with (
        simulated(trigger="PFI0") as device,
        NidaqRig(replace(device.settings, trigger_line="port0/line1"), QUICK) as rig,
    ):
        with pytest.raises(RigError, match=r"any wire to hardware\.trigger"):
            rig.record(step())
        assert (device.sweeps, device.output()) == (0, 0)


def test_a_card_too_slow_for_the_test_pulse_still_records(simulated, step):
    with (
        simulated(product="USB-6001", trigger="PFI0", holding_mv=-60) as device,
        NidaqRig(device.settings, QUICK) as rig,
    ):
        assert "too slow" in " ".join(rig.record(step(dt=0.2)).notes)


@pytest.mark.parametrize("samples", [399, 400])
def test_odd_and_even_stimuli_are_played_whole(simulated, step, closed_form, samples):
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(Stimulus(step().input[:samples], 0.1))
        assert device.output() == 0
    np.testing.assert_allclose(recording.output, closed_form()[:samples], atol=0.003)


@pytest.mark.parametrize(("gain", "clips"), [(0.5, False), (1.0, True)])
def test_clipping_is_judged_by_the_range_that_the_card_chose(simulated, step, gain, clips):
    """The card has 0.2 and 1 V, so it gives 1 V for 0.3. The response reaches 1.6 nA."""
    with simulated(input_range_v=0.3, gain=gain) as device, NidaqRig(device.settings, QUICK) as rig:
        recording = rig.record(step())
    at_the_rail = np.abs(gain * recording.sweeps[:, -400:]).max(axis=0) > 0.999
    assert at_the_rail.any() == clips
    np.testing.assert_array_equal(recording.counted, ~at_the_rail)


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("INPUT_FIFO_OVERFLOW_2", "overflowed"),
        ("OUTPUT_FIFO_UNDERFLOW_2", "ran out of samples"),
        ("SAMP_RATE_TOO_HIGH", "cannot run that fast"),
        ("SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO", "cannot run that fast"),
    ],
)
def test_errors_of_speed_are_explained(name, meaning):
    code = nidaqmx.error_codes.DAQmxErrors[name].value
    with pytest.raises(RigError, match=f"{meaning}.*rate_hz.*{code}"), Driver().explained("Dev1"):
        raise nidaqmx.DaqError("NI's own words.", code)
