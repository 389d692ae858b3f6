"""The LED stays within its range and its dose, and ends dark."""

import signal
import threading
import time
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nidaqmx.stream_writers import AnalogSingleChannelWriter
from pytorch_lightning import LightningModule

from odesim import Channel, InputError, Stimulus
from odesim.fitting.training import train
from odesim.hardware import NidaqRig, Repetition, RigError
from odesim.hardware.light import DoseLimitError, Led
from odesim.hardware.nidaq.card import Card
from odesim.hardware.nidaq.driver import Driver
from odesim.hardware.simulated.faults import CARD_FAULTS

QUICK = Repetition(repeats=3, dark_gap_ms=0)
SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@pytest.fixture(autouse=True)
def no_signal_is_ignored():
    """As one is under nohup."""
    before = {number: signal.signal(number, signal.default_int_handler) for number in SIGNALS[2:]}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("fault", CARD_FAULTS)
def test_the_led_is_dark_after_each_fault_and_the_rig_goes_on(simulated, step, fault, monkeypatch):
    darken, found = Card.darken, []
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        monkeypatch.setattr(Card, "darken", lambda c: (found.append(device.output()), darken(c)))
        device.inject(fault, sweep=2)
        with pytest.raises(RigError, match=f"Dev1.*{CARD_FAULTS[fault]}") as error:
            rig.record(step())
        assert "\n" not in str(error.value)
        assert found == [2.0 if fault in ("timeout", "overrun", "wait") else 0.0]
        assert device.output() == 0
        assert len(rig.unfinished) == 1
        rig.record(step())


def test_a_stimulus_that_ends_lit_leaves_the_led_dark(simulated, step):
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        rig.record(step(end=400))
        assert device.output() == 0


@pytest.mark.parametrize("number", SIGNALS)
def test_the_led_is_dark_after_a_signal_in_the_middle_of_the_light(simulated, number):
    def interrupt():
        while device.output() != 5 and time.monotonic() < deadline:
            time.sleep(0.002)
        if device.output() == 5:
            signal.raise_signal(number)

    before, deadline = signal.getsignal(number), time.monotonic() + 20
    with simulated(speed=1) as device:
        with pytest.raises(KeyboardInterrupt), NidaqRig(device.settings, QUICK) as rig:
            threading.Thread(target=interrupt).start()
            rig.record(Stimulus(np.full(30_000, 5.0), 1.0))
        assert time.monotonic() < deadline
        assert device.output() == 0
    assert signal.getsignal(number) == before


def test_a_second_interrupt_does_not_keep_the_led_from_going_dark(simulated, step, monkeypatch):
    hold = Card.hold
    with simulated() as device, NidaqRig(device.settings, QUICK) as rig:
        device.inject("timeout")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Card, "hold", lambda *a: (signal.raise_signal(signal.SIGINT), hold(*a)))
            rig.record(step())
        assert device.output() == 0


@pytest.mark.parametrize("hook", ["training_step", "on_train_batch_end"])
def test_sigterm_inside_lightning_ends_the_run_as_ctrl_c_does(simulated, hook):
    class Module(LightningModule):
        def configure_optimizers(self):
            return None

        def training_step(self, *_):
            self.trainer.should_stop = True
            if hook == "training_step":
                signal.raise_signal(signal.SIGTERM)

        def on_train_batch_end(self, *_):
            if hook != "training_step":
                signal.raise_signal(signal.SIGTERM)

    before = [signal.getsignal(number) for number in SIGNALS]
    with simulated() as device:
        with pytest.raises(KeyboardInterrupt), NidaqRig(device.settings):
            Card(device.settings).hold("ao0", 5, 0, 10)
            train(Module(), [0])
        assert device.output() == 0
    assert [signal.getsignal(number) for number in SIGNALS] == before


def test_the_light_and_the_tasks_that_a_killed_run_left_are_ended_first_of_all(simulated):
    with simulated(speed=1) as device, ExitStack() as never:
        left = never.enter_context(Driver(device.settings.server).task("odesim dev1 output"))
        left.ao_channels.add_ao_voltage_chan("Dev1/ao0")
        left.timing.cfg_samp_clk_timing(1, samps_per_chan=1000)
        AnalogSingleChannelWriter(left.out_stream, True).write_many_sample(np.full(1000, 7.0))
        abandoned = never.pop_all()
        assert device.output() == 7
        with NidaqRig(device.settings):
            assert device.output() == 0
        with pytest.raises(Exception, match="-200088"):  # the task is gone
            abandoned.close()


def test_an_led_that_cannot_be_darkened_is_announced(simulated):
    with (
        pytest.raises(RigError, match=r"THE LED MAY BE ON.*does not answer"),
        ExitStack() as rig,
        simulated() as device,
    ):
        rig.enter_context(NidaqRig(device.settings))


@pytest.mark.parametrize("level", [-0.001, 5.001])
def test_light_outside_the_range_is_never_played(simulated, step, level):
    with simulated(led_max_v=5) as device, NidaqRig(device.settings, QUICK) as rig:
        with pytest.raises(InputError, match="only 0 to 5 V"):
            rig.record(step(level))
        assert device.sweeps == 0


def test_a_recording_that_would_pass_the_dose_is_not_begun(simulated, step):
    kept = []
    with simulated(max_dose_s=0.05) as device, NidaqRig(device.settings, QUICK) as rig:
        rig.dose.keep = lambda spent: kept.append((spent, device.sweeps))
        rig.record(step(5.0))  # three times 20 ms at half the light
        with pytest.raises(DoseLimitError, match=r"0\.06 s"):
            rig.record(step(5.0))
        assert device.sweeps == 3
    np.testing.assert_allclose(kept, [(0.01, 0), (0.02, 1), (0.03, 2)])


@given(
    st.lists(st.tuples(st.floats(0.01, 3), st.floats(0.01, 50)), min_size=1, max_size=8),
    st.floats(0.1, 10),
)
def test_any_calibration_stays_in_range_and_inverts(tmp_path_factory, rises, max_v):
    table = tmp_path_factory.getbasetemp() / "led.csv"
    np.savetxt(table, np.cumsum(rises, axis=0), delimiter=",")
    led = Led.up_to(max_v, table)
    light = np.linspace(0, led.brightest, 50)
    volts = led.drive(light)
    assert volts[0] == 0 <= volts.min() and volts.max() <= max_v
    np.testing.assert_allclose(led.shine(volts), light, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    ["", "v,l\n", "1,2\n2,1\n", "0,0.1\n1,2\n", "1,nan\n", "-1,2\n", "1,2,3\n", "1,2\nx,y\n"],
)
def test_a_calibration_that_cannot_be_inverted_is_refused(tmp_path, text):
    (tmp_path / "led.csv").write_text(text)
    with pytest.raises(InputError, match=r"led\.csv"):
        Led.up_to(10, tmp_path / "led.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("drive (mV),light (mW)\n2500,1.5\n5000,4\n", "utf-8"),
        ("drive（mV）,light（mW）\n2500,1.5\n5000,4\n", "utf-8"),
        ("millivolts,light (mW)\n2500,1.5\n5000,4\n", "utf-8"),
        ("LED 470, 3 May\n\ndrive;light\nV;mW\n2,5;1,5\n5;4\n", "utf-16"),
    ],
)
def test_a_calibration_is_read_in_the_unit_that_it_states(tmp_path, text, encoding):
    (tmp_path / "led.csv").write_text(text, encoding=encoding)
    led = Led.up_to(10, tmp_path / "led.csv")
    assert led.drive(np.array([1.5, 4])).tolist() == [2.5, 5]
    assert led.channel == Channel("light", "mW")


@pytest.mark.parametrize("titles", ["light (mW),volts", "light,voltage", "drive (mA),light"])
def test_a_calibration_that_does_not_start_with_the_voltage_is_refused(tmp_path, titles):
    (tmp_path / "led.csv").write_text(f"{titles}\n1,2\n3,4\n")
    with pytest.raises(InputError, match="not the LED's voltage"):
        Led.up_to(10, tmp_path / "led.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("drive,light\n2500,1\n5000,2\n", "If that is mV"),
        ("drive (mV),light\n#DIV/0!,0\n20,1\n40,2\n", "line 2"),
    ],
)
def test_millivolts_never_pass_for_volts(tmp_path, text, cause):
    (tmp_path / "led.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        Led.up_to(10, tmp_path / "led.csv")
