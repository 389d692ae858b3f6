"""The bench protocol on an NI card: repeats, dark gaps, baselines and the light dose."""

import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from odesim.errors import InputError
from odesim.hardware.light import Dose, Led
from odesim.hardware.nidaq.card import Card, opened
from odesim.hardware.nidaq.settings import NidaqSettings
from odesim.hardware.rig import Repetition
from odesim.hardware.signals import interruptible
from odesim.hardware.sweeps import RawRecording, average
from odesim.recording import Array, Channel, Stimulus

_MOST_SAMPLES = 50_000_000  # in all the repeats of one recording


class NidaqRig:
    """Use it in a `with` block: the LED goes dark on entering, and however the block ends.

    `record` returns right after the last repeat, so the caller computes in that repeat's dark
    gap. If it fails, `unfinished` holds the sweeps that it had completed.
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

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._check_interrupt = stack.enter_context(interruptible())
            self._card = stack.enter_context(opened(self.settings))
            self._dark_since = time.monotonic()  # a crash may have left the light on until now
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._card = None
        self._stack.__exit__(*exception)

    def rate_hz(self, dt: float) -> float:
        """The rate at which the card will really play a stimulus with this sample step."""
        return self._open_card().rate(self.settings.rate_hz or 1000 / dt)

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
        for _ in range(repeats):
            self._check_interrupt()
            self.dose.spend(dose_s)
            sweep = self._open_card().sweep(volts, 1000 / played.dt, self._dark_since + wait_s)
            self._dark_since = time.monotonic()
            self.unfinished.append(sweep / how.gain)
        sweeps, self.unfinished = np.array(self.unfinished), []
        return average(
            played,
            sweeps,
            Channel("current", how.unit),
            subtract_baseline=how.subtract_baseline,
            rail=how.input_range_v / abs(how.gain),
        )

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
