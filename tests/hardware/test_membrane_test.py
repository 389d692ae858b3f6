"""The test pulse. Its answers here are made by Fourier transform, or by the simulated card."""

import signal
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.signal import bessel

from odesim.hardware import (
    Artefacts,
    NidaqRig,
    NidaqSettings,
    Repetition,
    RigError,
    SimulatedDevice,
    VirtualCell,
)
from odesim.hardware.membrane_test import analyse, pulse_train
from odesim.hardware.nidaq.card import Card
from odesim.hardware.simulated.faults import CARD_FAULTS

CELL = Artefacts(filter_hz=5000, series_mohm=4, membrane_pf=20, hum=0.01, drift=0.01)


def measure(admittance, filter_khz=5.0, noise=0.01):
    """The test's finding for a load with this admittance, in µS, as a function of s in 1/ms."""
    command = np.repeat(-5 * pulse_train(0.01), 4)
    s = 2j * np.pi * np.fft.rfftfreq(2**18, 0.0025)
    b, a = bessel(4, 2 * np.pi * filter_khz, analog=True, norm="mag")
    spectrum = np.fft.rfft(command, 2**18) * admittance(s) * np.polyval(b, s) / np.polyval(a, s)
    current = np.fft.irfft(spectrum)[: len(command) : 4]
    return analyse(
        current - 0.1 + np.random.default_rng(0).normal(0, noise, len(current)), 0.01, -5
    )


def cell(mohm, pf, membrane_mohm=500):
    return lambda s: 1 / (mohm + 1 / (1 / membrane_mohm + s * pf / 1000))


@pytest.fixture
def patched(two_states):
    """Opens a rig on a simulated card whose cell is held at -60 mV."""

    @contextmanager
    def start(artefacts=CELL, speed=1000.0, **wiring):
        wiring = NidaqSettings(**{"holding_mv": -60, "baseline_ms": 5, **wiring})
        virtual = VirtualCell(two_states, 0.005, artefacts=artefacts)
        with (
            SimulatedDevice(virtual, wiring, speed=speed) as device,
            NidaqRig(device.settings, Repetition(1, 0)) as rig,
        ):
            yield device, rig

    return start


@pytest.mark.parametrize(
    ("mohm", "pf", "membrane_mohm", "filter_khz"),
    [(3, 10, 500, 10), (1.5, 40, 500, 2), (6, 40, 500, 10), (10, 33, 500, 2), (10, 50, 60, 5)],
)
def test_both_values_come_back_through_the_filter(mohm, pf, membrane_mohm, filter_khz):
    found = measure(cell(mohm, pf, membrane_mohm), filter_khz)
    expected = mohm, pf, 1000 * filter_khz
    assert (found.series_mohm, found.membrane_pf, found.filter_hz) == pytest.approx(expected, 0.03)


@pytest.mark.parametrize(("mohm", "filter_khz"), [(1, 10), (3, 2)])
def test_a_decay_that_is_too_brief_gives_no_value(mohm, filter_khz):
    found = measure(cell(mohm, 10), filter_khz)
    assert found.amplifier is None and "too brief" in found.summary


@pytest.mark.parametrize(
    ("admittance", "noise", "says"),
    [
        pytest.param(lambda s: 0 * s, 0.01, "no transient", id="no cable"),
        pytest.param(lambda s: 0 * s + 1 / 500, 0.01, "no transient", id="compensated"),
        pytest.param(lambda s: 0 * s + 1 / 10, 0.01, "no transient", id="bath"),
        pytest.param(lambda s: 0 * s + 1 / 10, 0.0, "no transient", id="loopback"),
        pytest.param(lambda s: -cell(4, 20)(s), 0.01, "wrong sign", id="inverted"),
        pytest.param(cell(4, 20), 1.0, "nois", id="noisy"),
        pytest.param(lambda s: cell(4, 20)(s) + s * 0.004, 0.01, "pipette", id="pipette"),
        pytest.param(
            lambda s: cell(4, 20)(s) - cell(5.5, 18)(s), 0.01, "compensation", id="partly"
        ),
        pytest.param(cell(30, 200), 0.001, "compact cell", id="too slow"),
    ],
)
def test_a_transient_that_is_absent_or_misshapen_gives_no_value(admittance, noise, says):
    found = measure(admittance, noise=noise)
    assert found.amplifier is None and says in found.summary


@pytest.mark.parametrize("wiring", [{}, {"unit": "pA", "gain": -0.001}, {"holding_mv": -200}])
def test_recordings_carry_what_one_pulse_in_the_dark_measured(patched, step, wiring, monkeypatch):
    command, played = Card.command, []
    monkeypatch.setattr(Card, "command", lambda *a: (played.append(a[1]), command(*a))[1])
    with patched(**wiring) as (device, rig):
        rig.test_membrane()
        assert (device.sweeps, device.output(), rig.dose.spent_s) == (0, 0, 0)
        first, second = rig.record(step()), rig.record(step())
        assert device.output("ao1") == rig.settings.holding_mv / 20
    assert len(played) == 1 and np.ptp(played[0]) == 5 and played[0].min() >= -200
    found = first.amplifier
    assert (found.series_mohm, found.membrane_pf) == pytest.approx((4, 20), rel=0.02)
    assert (found.source, found.filter_hz, first.notes) == ("measured", None, ())
    assert second.amplifier == found


@pytest.mark.parametrize(
    ("setup", "says"),
    [
        ({"gain": 20}, "clipped"),
        ({"artefacts": None}, "no transient"),
        ({"unit": "V"}, "no current"),
        ({"artefacts": Artefacts(series_mohm=2, membrane_pf=20)}, "test pulse gives no"),
    ],
)
def test_the_first_recording_says_why_nothing_was_measured(patched, step, setup, says):
    with patched(**setup) as (_, rig):
        first, second = rig.record(step(0.1)), rig.record(step(0.1))
    assert first.amplifier is None and says in first.notes[-1] and not second.notes


@pytest.mark.parametrize("wiring", [{"test_pulse_mv": 0}, {"holding_mv": None}])
def test_no_pulse_is_played_if_it_is_off_or_has_no_cable(patched, step, wiring, monkeypatch):
    monkeypatch.delattr(Card, "command")
    with patched(**wiring) as (_, rig):
        assert rig.record(step()).amplifier is None


def test_a_slower_card_plays_the_pulse_at_a_rate_that_it_has(patched, monkeypatch):
    monkeypatch.setattr("odesim.hardware.simulated.card._FASTEST_HZ", 48e3)
    with patched(Artefacts(2000, 6, 30)) as (_, rig):
        assert rig.test_membrane().series_mohm == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize("fault", CARD_FAULTS)
def test_the_holding_potential_is_back_after_each_fault(patched, fault, monkeypatch):
    hold, found = Card.hold_potential, []
    with patched() as (device, rig):
        spy = lambda card: (found.append(device.output("ao1")), hold(card))  # noqa: E731
        monkeypatch.setattr(Card, "hold_potential", spy)
        device.inject(fault)
        with pytest.raises(RigError, match=str(CARD_FAULTS[fault])):
            rig.test_membrane()
        assert found == [-3.25 if fault in ("timeout", "overrun", "wait") else -3.0]
        assert (device.output("ao1"), device.output()) == (-3.0, 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_holding_potential_is_back_after_a_signal_in_the_pulse(patched, number):
    def interrupt():
        while time.monotonic() < deadline:
            if device.output("ao1") == -3.25:
                return signal.raise_signal(number)
            time.sleep(0.002)

    deadline = time.monotonic() + 20
    with pytest.raises(KeyboardInterrupt), patched(speed=0.2) as (device, rig):
        threading.Thread(target=interrupt).start()
        rig.test_membrane()
    assert (device.output("ao1"), device.output()) == (-3.0, 0)


def test_a_holding_potential_that_cannot_be_restored_is_announced(patched, monkeypatch):
    def unplugged(card):
        raise RigError("Dev1 no longer answers.")

    with pytest.raises(RigError, match=r"^THE CELL MAY BE OFF"), patched() as (_, rig):
        monkeypatch.setattr(Card, "hold_potential", unplugged)
        rig.test_membrane()
