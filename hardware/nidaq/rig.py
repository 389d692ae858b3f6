"""The bench protocol on an NI card: repeats, dark gaps, baselines and the light dose."""

import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from odesim.errors import InputError
from odesim.hardware.light import Dose, Led
from odesim.hardware.membrane_test import MembraneTest, analyse, pulse_train
from odesim.hardware.nidaq.card import Card, opened
from odesim.hardware.nidaq.settings import NidaqSettings
from odesim.hardware.rig import Repetition
from odesim.hardware.signals import interruptible
from odesim.hardware.sweeps import AT_THE_RAIL, RawRecording, average
from odesim.io.units import conversion
from odesim.recording import Array, SignalLabel, Stimulus

_MOST_SAMPLES = 50_000_000  # in all the repeats of one recording
# A transient can be over in 50 µs, so the test pulse takes the first rate that the card offers.
_PULSE_RATES_HZ = (100_000, 50_000, 20_000, 10_000)


class NidaqRig:
    """Use it in a `with` block: the LED goes dark on entering, and however the block ends.

    `record` returns right after the last repeat, so the caller computes in that repeat's dark
    gap. If it fails, `unfinished` holds the sweeps that it had completed.

    Recordings state the times for which the cell really rested, which can exceed the protocol's
    gap. They also carry what `test_membrane` found.
    """

    def __init__(
        self, settings: NidaqSettings | None = None, protocol: Repetition | None = None
    ) -> None:
        self.settings = settings or NidaqSettings()
        self.protocol = protocol or Repetition()
        self.led = Led.up_to(self.settings.led_max_v, self.settings.calibration)
        self.dose = Dose(self.settings.max_dose_s)
        self.unfinished: list[Array] = []
        self._card: Card | None = None
        self._dark_since = 0.0
        self._stimulus_ended: float | None = None  # on the monotonic clock; None is unknown
        self._membrane: MembraneTest | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._check_interrupt = stack.enter_context(interruptible())
            self._card = stack.enter_context(opened(self.settings))
            self._dark_since = time.monotonic()  # a crash may have left the light on until now
            self._stimulus_ended = self._membrane = None  # it may be another cell by now
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._card = None
        self._stack.__exit__(*exception)

    def rate_hz(self, dt: float) -> float:
        """The rate at which the card will really play a stimulus with this sample step."""
        return self._open_card().rate(self.settings.rate_hz or 1000 / dt)

    def test_membrane(self) -> MembraneTest | None:
        """Measure series resistance and capacitance with small voltage steps, in the dark.

        The steps last half a second, and are played once: by this call, or else before the first
        recording.

        Returns:
            What they showed. None if `holding_mv` is not set, or `test_pulse_mv` is 0.

        Raises:
            RigError: If the card fails. The command is back at the holding potential by then.
        """
        how = self.settings
        if self._membrane is None and how.holding_mv is not None and how.test_pulse_mv:
            self._check_interrupt()
            self._membrane = self._play_test_pulse(self._open_card(), how.holding_mv)
        return self._membrane

    def record(self, stimulus: Stimulus) -> RawRecording:
        """The recording has the stimulus as it was played, on the card's own time base."""
        how, repeats = self.settings, self.protocol.repeats
        self.unfinished = []
        played = self._as_played(stimulus)
        before = round(how.baseline_ms / played.dt)
        volts = np.append(np.zeros(before), self.led.drive(played.input))
        dose_s = float(played.input.mean()) / self.led.brightest * played.duration / 1000
        self.dose.check(repeats * dose_s)
        wait_s = (self.protocol.dark_gap_ms - before * played.dt) / 1000
        wait_s /= how.simulated_clock.speed if how.simulated_clock else 1
        membrane, rests = self.test_membrane(), []
        for _ in range(repeats):
            self._check_interrupt()
            self.dose.spend(dose_s)
            # If the sweep fails, nobody knows when its light ended.
            ended, self._stimulus_ended = self._stimulus_ended, None
            not_before = self._dark_since + wait_s
            try:
                sweep, began = self._open_card().sweep(volts, 1000 / played.dt, not_before)
            finally:
                self._dark_since = time.monotonic()
            # The card takes alike long to start each sweep, so that time drops out of the rests.
            self._stimulus_ended = began + len(volts) * played.dt / 1000
            rests.append(self._rest_ms(ended, began, before * played.dt))
            self.unfinished.append(sweep / how.gain)
        sweeps, self.unfinished = np.array(self.unfinished), []
        gaps = [rest for rest in rests[1:] if rest is not None]
        recording = average(
            played,
            sweeps,
            SignalLabel("current", how.unit),
            subtract_baseline=how.subtract_baseline,
            rail=self._open_card().input_range_v / abs(how.gain),
            rest_ms=rests[0],
            gap_ms=round(float(np.mean(gaps)), 3) if gaps else self.protocol.dark_gap_ms,
        )
        if membrane is None:
            return recording
        says_why = membrane.series_mohm is None and rests[0] is None  # once is enough
        notes = (*recording.notes, *[membrane.summary] * says_why)
        return replace(recording, amplifier=membrane.amplifier, notes=notes)

    def _rest_ms(self, ended: float | None, began: float, baseline_ms: float) -> float | None:
        """The time from the end of a stimulus to the next, whose sweep opens with a baseline."""
        if ended is None:
            return None
        if clock := self.settings.simulated_clock:
            return clock.gap_ms
        return round(max(1000 * (began - ended), 0.0) + baseline_ms, 3)

    def _play_test_pulse(self, card: Card, holding_mv: float) -> MembraneTest:
        how = self.settings
        if (na_per_unit := conversion(how.unit, "nA")) is None:
            return MembraneTest.failed(f'hardware.unit is "{how.unit}", which is no current.')
        both_ways = (how.test_pulse_mv, -how.test_pulse_mv)
        steps = [step for step in both_ways if abs(holding_mv + step) <= how.most_command_mv]
        if not steps:
            return MembraneTest.failed(
                "the card cannot command that step. Set a smaller hardware.test_pulse_mv."
            )
        if (rate_hz := card.fastest_command(_PULSE_RATES_HZ)) is None:
            return MembraneTest.failed("the card's output is too slow to resolve the transient.")
        volts = card.command(holding_mv + steps[0] * pulse_train(1000 / rate_hz), rate_hz)
        if np.abs(volts).max() >= AT_THE_RAIL * card.input_range_v:
            return MembraneTest.failed(
                "the input clipped. Lower the amplifier's gain, or set a smaller "
                "hardware.test_pulse_mv."
            )
        return analyse(volts / how.gain * na_per_unit, 1000 / rate_hz, steps[0])

    def _open_card(self) -> Card:
        if self._card is None:
            raise InputError('The rig is not open. Use it as "with NidaqRig(...) as rig:".')
        return self._card

    def _as_played(self, stimulus: Stimulus) -> Stimulus:
        if stimulus.input.ndim != 1:
            raise InputError("The stimulus has several inputs, but the rig has one LED. Give one.")
        step = 1000 / self.settings.rate_hz if self.settings.rate_hz else stimulus.dt
        if (stimulus.duration + self.settings.baseline_ms) / step * self.protocol.repeats > (
            _MOST_SAMPLES
        ):
            raise InputError(
                f"The recording would have over {_MOST_SAMPLES:,} samples. Shorten the stimulus, "
                "or lower hardware.rate_hz or hardware.repeats."
            )
        middles = (np.arange(max(round(stimulus.duration / step), 1)) + 0.5) * step
        light = stimulus.input[(middles / stimulus.dt).astype(int).clip(max=len(stimulus) - 1)]
        dt = 1000 / self.rate_hz(stimulus.dt)
        return replace(stimulus, input=light, dt=dt, channel=self.led.channel)
