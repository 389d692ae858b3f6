"""One card, in volts: a held level, or a sweep with output and input on the same start."""

import math
import os
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from odesim.hardware.nidaq.driver import (
    Driver,
    is_about_settings,
)  # first: it explains a missing client

# isort: split
from nidaqmx.constants import AcquisitionType, TaskMode, TerminalConfiguration
from nidaqmx.stream_readers import AnalogSingleChannelReader
from nidaqmx.stream_writers import AnalogSingleChannelWriter, DigitalSingleChannelWriter

from odesim.hardware.nidaq.settings import NidaqSettings
from odesim.hardware.rig import RigError
from odesim.hardware.signals import uninterrupted
from odesim.recording import Array

_ROLES = ("output", "input", "level", "trigger")
_MOST_AT_ONCE = 250_000  # samples; a gRPC message holds 4 MB
_READ_S = 0.1  # Python takes a signal only between two calls of the driver
_PATIENCE_S = 5.0
_SLOW_HZ = 1000.0  # every card with a clock has this rate
_SAFETY_TRIES = 3


@contextmanager
def opened(settings: NidaqSettings) -> Iterator["Card"]:
    """The card, for this process alone. The LED is darkened first of all, and again on leaving."""
    user, name = (
        f"{zlib.crc32(os.fsencode(text.lower())):08x}"
        for text in (str(Path.home()), f"{settings.server} {settings.device}")
    )
    lock = FileLock(Path(tempfile.gettempdir(), f"odesim-cards-{user}", name), timeout=0)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except Timeout:
            raise RigError(
                f"Another odesim is using {settings.device}. Stop it, or wait for it to end."
            ) from None
        card = Card(settings)
        stack.callback(card.driver.close)
        card.darken()
        stack.callback(card.make_safe)
        # It stays after the run, since a cell that loses its holding potential suffers.
        card.hold_potential()
        yield card


class Card:
    """`input_range_v` is the range that the card chose for its last task, which may be wider than
    the one that was asked for."""

    def __init__(self, settings: NidaqSettings) -> None:
        self.settings = settings
        self.input_range_v = settings.input_range_v
        self.driver = Driver(settings.server)
        self._command_moved = False

    def hold(self, channel: str, volts: float, low: float, high: float) -> None:
        """Set an output. It keeps that value after its task has ended."""
        device = self.settings.device
        with self.driver.explained(device), self._task("level") as task:
            task.ao_channels.add_ao_voltage_chan(f"{device}/{channel}", min_val=low, max_val=high)
            AnalogSingleChannelWriter(task.out_stream).write_one_sample(volts, _PATIENCE_S)

    def hold_potential(self) -> None:
        """Command the holding potential, if the card is wired to do so."""
        how = self.settings
        if how.holding_mv is not None:
            volts = how.holding_mv / how.holding_gain
            self.hold(how.holding_channel, volts, -abs(volts) or -1, abs(volts) or 1)
        self._command_moved = False

    def darken(self) -> None:
        with uninterrupted():
            if self.settings.server:  # there, the tasks of a killed process live on
                for role in _ROLES:
                    with self.driver.explained(self.settings.device), self._task(role):
                        pass
            self.hold(self.settings.led_channel, 0.0, 0.0, self.settings.led_max_v)

    def make_safe(self) -> None:
        """Darken the LED and end any voltage step, or say plainly that this failed."""
        with uninterrupted():
            failures = {"THE LED MAY BE ON: switch it off.": _insist(self.darken)}
            if self._command_moved:
                warning = "THE CELL MAY BE OFF ITS HOLDING POTENTIAL: check the amplifier."
                failures[warning] = _insist(self.hold_potential)
            if failed := {warning: error for warning, error in failures.items() if error}:
                cause = next(iter(failed.values()))
                raise RigError(f"{' '.join(failed)} {cause}") from cause

    def rate(self, wanted_hz: float, *, command: bool = False) -> float:
        """The nearest rate that the card's clock can make, for the LED or for the `command`.

        It also commits the tasks without starting them. Only then does the driver reserve the
        card and route the trigger, so a fault in either shows before anything is played.
        """
        how = self.settings
        rest = (how.holding_mv or 0) / how.holding_gain if command else 0.0
        with (
            self.driver.explained(how.device),
            self._tasks(wanted_hz, 2, command) as (output, amplifier, rate),
            self._starter(),
        ):
            _write(output, np.full(2, rest))
            for task in (amplifier, output):
                task.control(TaskMode.TASK_COMMIT)
            return rate

    def fastest_command(self, rates_hz: Iterable[float]) -> float | None:
        """The first of these rates at which the card can command the amplifier, or None."""
        self._command_moved = True  # a card may change an output's range as it commits
        try:
            for wanted_hz in rates_hz:
                try:
                    return self.rate(wanted_hz, command=True)
                except RigError as error:
                    if error.__cause__ and not is_about_settings(error):
                        raise
            self.rate(_SLOW_HZ, command=True)  # if this fails too, the cause was not the rate
        except BaseException:
            self.make_safe()
            raise
        self.make_safe()
        return None

    def sweep(self, volts: Array, rate_hz: float, not_before: float = 0.0) -> tuple[Array, float]:
        """Play `volts` to the LED, no sooner than that time on the monotonic clock.

        Returns the input, and the time at which the sweep was started.
        """
        try:
            # The card holds its last output after the task ends, so every waveform ends dark.
            acquired, began = self._play(np.append(volts, 0.0), rate_hz, not_before, command=False)
        except BaseException:
            self.make_safe()
            raise
        return acquired[:-1], began

    def command(self, millivolts: Array, rate_hz: float) -> Array:
        """Play potentials to the amplifier and return the input. It ends at the holding one."""
        self._command_moved = True
        try:
            return self._play(millivolts / self.settings.holding_gain, rate_hz, 0, command=True)[0]
        finally:
            self.make_safe()

    def _play(
        self, waveform: Array, rate_hz: float, not_before: float, *, command: bool
    ) -> tuple[Array, float]:
        with (
            self.driver.explained(self.settings.device),
            self._tasks(rate_hz, len(waveform), command) as (output, amplifier, _),
            self._starter() as fire,
        ):
            _write(output, np.pad(waveform, (0, len(waveform) % 2), mode="edge"))
            time.sleep(max(not_before - time.monotonic(), 0))
            output.start()  # it waits for its trigger
            began = time.monotonic()
            amplifier.start()
            fire()
            acquired = _read(amplifier, len(waveform), rate_hz)
            output.wait_until_done(_PATIENCE_S)
        return acquired, began

    def _task(self, role: str) -> Any:
        return self.driver.task(f"odesim {self.settings.device.lower()} {role}")

    @contextmanager
    def _starter(self) -> Iterator[Callable[[], None]]:
        """Gives what starts the armed tasks: a rising edge on the trigger's wire, if it has one."""
        how = self.settings
        if how.trigger is None:
            yield lambda: None  # the input has started, and the output with it
            return
        with self._task("trigger") as task:
            task.do_channels.add_do_chan(f"{how.device}/{how.trigger_line}")
            line = DigitalSingleChannelWriter(task.out_stream)
            line.write_one_sample_one_line(False, _PATIENCE_S)
            yield lambda: line.write_one_sample_one_line(True, _PATIENCE_S)

    @contextmanager
    def _tasks(
        self, wanted_hz: float, samples: int, command: bool
    ) -> Iterator[tuple[Any, Any, float]]:
        how, device = self.settings, self.settings.device
        channel, low, high = how.led_channel, 0.0, how.led_max_v
        if command:
            # A card with several ranges takes the narrowest that serves, for finer steps.
            reach_mv = abs(how.holding_mv or 0) + abs(how.test_pulse_mv)
            high = min(reach_mv, how.most_command_mv) / how.holding_gain
            channel, low = how.holding_channel, -high
        finite = AcquisitionType.FINITE
        with self._task("input") as amplifier, self._task("output") as output:
            sensed = amplifier.ai_channels.add_ai_voltage_chan(
                f"{device}/{how.input_channel}",
                terminal_config=TerminalConfiguration[how.terminal.upper()],
                min_val=-how.input_range_v,
                max_val=how.input_range_v,
            )
            amplifier.timing.cfg_samp_clk_timing(
                wanted_hz, sample_mode=finite, samps_per_chan=samples
            )
            self.input_range_v = sensed.ai_max
            rate = amplifier.timing.samp_clk_rate
            output.ao_channels.add_ao_voltage_chan(f"{device}/{channel}", min_val=low, max_val=high)
            even = samples + samples % 2  # some cards take no other buffer (error -200692)
            output.timing.cfg_samp_clk_timing(rate, sample_mode=finite, samps_per_chan=even)
            if not math.isclose(plays_at := output.timing.samp_clk_rate, rate, rel_tol=1e-9):
                raise RigError(
                    f"{device} would read at {rate:.9g} Hz but play at {plays_at:.9g} Hz. Set a "
                    "round hardware.rate_hz, such as 10000."
                )
            source = f"/{device}/{how.trigger or 'ai/StartTrigger'}"
            for task in (output, amplifier) if how.trigger else (output,):
                task.triggers.start_trigger.cfg_dig_edge_start_trig(source)
            yield output, amplifier, rate


def _insist(action: Callable[[], None]) -> RigError | None:
    """Try an action several times. Returns its last error, or None once it has worked."""
    for left in reversed(range(_SAFETY_TRIES)):
        try:
            action()
            break
        except RigError as error:
            if not left:
                return error
            time.sleep(0.1)
    return None


def _write(task: Any, waveform: Array) -> None:
    if len(waveform) > _MOST_AT_ONCE:  # or else the first write would fix the buffer's size
        task.out_stream.output_buf_size = len(waveform)
    writer = AnalogSingleChannelWriter(task.out_stream, auto_start=False)
    for first in range(0, len(waveform), _MOST_AT_ONCE):
        writer.write_many_sample(waveform[first : first + _MOST_AT_ONCE], _PATIENCE_S)


def _read(task: Any, samples: int, rate_hz: float) -> Array:
    reader = AnalogSingleChannelReader(task.in_stream)
    reader.verify_array_shape = False  # it would ask the driver at each read
    acquired = np.empty(samples)
    step = min(math.ceil(_READ_S * rate_hz), _MOST_AT_ONCE)
    for first in range(0, samples, step):
        part = acquired[first : first + step]
        if reader.read_many_sample(part, len(part), _PATIENCE_S) != len(part):
            raise RigError("The card gave fewer samples than it was asked for. Reset it in NI MAX.")
    return acquired
