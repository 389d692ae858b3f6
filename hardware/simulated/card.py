"""The driver's rules, for one multifunction card. Nothing here knows of gRPC."""

import math
import threading
import time
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from odesim.errors import check_number
from odesim.hardware.nidaq.settings import NidaqSettings
from odesim.hardware.simulated.faults import CARD_FAULTS, check_fault
from odesim.hardware.simulated.patch import Patch
from odesim.hardware.simulated.products import Product
from odesim.recording import Array

OUTPUTS, LINES = ("ao0", "ao1"), tuple(f"port0/line{n}" for n in range(8))
_STALLING = ("timeout", "overrun", "wait")
_FASTEST_HZ = 250e3  # whatever the product, since each sweep is worked out before it starts


class DriverError(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


@dataclass(eq=False)
class Task:
    """A task with one channel. Without a `rate` it is on demand."""

    channel: str = ""
    low: float = 0.0
    high: float = 0.0
    rate: float = 0.0
    samples: int = 0
    trigger: str = ""
    buffer_size: int = 0
    buffer: Array = field(default_factory=lambda: np.empty(0))
    reserved: bool = False  # from its commit or start, until it is cleared
    running: bool = False
    began: float = math.inf  # on the monotonic clock; an armed output has not begun
    stalls_at: float = math.inf  # the sample at which an injected fault stops its clock
    taken: int = 0


class SimulatedCard:
    """Its clock runs at `speed` times the real one. Callers hold `lock`."""

    def __init__(self, patch: Patch, wiring: NidaqSettings, speed: float, product: Product) -> None:
        check_number("speed", speed, above=0)
        self.product = product
        self.inputs = tuple(f"ai{n}" for n in range(product.inputs))
        self.lines = dict.fromkeys(LINES, False)
        self.patch, self.wiring, self.speed = patch, wiring, speed
        self.name = wiring.device
        self.lock = threading.Condition()
        self.tasks: dict[str, Task] = {}
        self.held = dict.fromkeys(OUTPUTS, 0.0)
        self.sweeps = 0
        self._fault: str | None = None
        self._fault_at = 0
        self._idle_since: float | None = None  # the end of the last sweep, on the monotonic clock

    def inject(self, fault: str | None, sweep: int) -> None:
        check_fault(fault, sweep)
        self._fault, self._fault_at = fault, sweep

    def task(self, name: str) -> Task:
        if name not in self.tasks:
            raise DriverError(-200088, "The task does not exist.")
        return self.tasks[name]

    def check_device(self, name: str) -> None:
        if name.lower() != self.name.lower():
            raise DriverError(-200220, f"No device is called {name}.")

    def add_channel(self, task: Task, path: str, kind: str, low: float, high: float) -> None:
        device, _, channel = path.strip("/").partition("/")
        self.check_device(device)
        if channel not in {"ai": self.inputs, "ao": OUTPUTS, "do": LINES}[kind]:
            raise DriverError(-200170, f"Physical channel: {channel}")
        if not -10 <= low < high <= 10:
            raise DriverError(-200077, f"Requested range: {low:g} to {high:g} V. Widest: ±10 V")
        if kind == "ai":
            high = next(volts for volts in self.product.ranges_v if volts >= max(high, -low))
            low = -high
        task.channel, task.low, task.high = channel, low, high

    def set_terminal(self, task: Task, mode: str) -> None:
        """A differential input takes its negative side from the second half of the channels."""
        negative = self.inputs.index(task.channel) >= len(self.inputs) / 2
        if mode not in ("DEFAULT", *self.product.terminals) or (mode == "DIFF" and negative):
            raise DriverError(-200077, f"Requested terminal mode: {mode}, on {task.channel}")

    def set_clock(self, task: Task, rate: float, samples: int) -> None:
        if task.running:
            raise DriverError(-200479, "The task is running.")
        product = self.product
        fastest = min(
            product.output_hz if task.channel in OUTPUTS else product.input_hz, _FASTEST_HZ
        )
        if not 0 < rate <= fastest or samples < 2:
            raise DriverError(-200077, f"Requested rate: {rate:g} Hz. Fastest: {fastest:g} Hz")
        # The clock divides a timebase by a whole number, and errs on the fast side.
        ticks = math.floor(product.timebase_hz / rate + 1e-6)
        task.rate, task.samples = product.timebase_hz / ticks, samples

    def set_line(self, task: Task, high: bool) -> None:
        """A rising edge reaches a PFI terminal only through the wire that `wiring` has."""
        self._reserve(task)
        rises, self.lines[task.channel] = high and not self.lines[task.channel], high
        if rises and self.wiring.trigger and task.channel == self.wiring.trigger_line:
            self._fire(self.wiring.trigger)

    def write(self, task: Task, volts: Array) -> None:
        if not ((task.low <= volts) & (volts <= task.high)).all():
            raise DriverError(-200561, "A value lies outside the channel's range.")
        if not task.rate:
            self._reserve(task)
            self.held[task.channel] = float(volts[-1])
            return
        if len(volts) % 2:  # as the strictest cards do
            raise DriverError(-200692, "The number of samples to write cannot be odd.")
        self._fail_if_due("range")
        task.buffer_size = task.buffer_size or len(volts)
        if len(task.buffer) + len(volts) > task.buffer_size:
            raise DriverError(-200547, "The buffer is full, and the task has not started.")
        task.buffer = np.append(task.buffer, volts)

    def commit(self, task: Task) -> None:
        """Reserve the task's resources and route its trigger. Before this, neither can fail."""
        self._reserve(task)
        routes = [f"/{self.name}/{terminal}".lower() for terminal in self.product.triggers]
        if task.trigger and task.trigger.lower() not in routes:
            raise DriverError(-89125, f"There is no route from {task.trigger}.")
        if task.channel in self.inputs:
            self._fail_if_due("busy")
        elif task.rate:
            if not len(task.buffer):
                raise DriverError(-200462, "The output buffer is empty.")
            self._fail_if_due("route")
        task.reserved = True

    def start(self, task: Task) -> None:
        if task.running:
            raise DriverError(-200479, "The task is running.")
        self.commit(task)
        if task.channel in self.inputs and not task.trigger:
            self._acquire(task, self._armed("ai/StartTrigger"))
        elif task.rate and not task.trigger:
            task.began = time.monotonic()
        task.running = True

    def stop(self, task: Task) -> None:
        if task.running and task.channel in OUTPUTS:
            self.held[task.channel] = self.output(task.channel)
        task.running, task.began, task.stalls_at, task.taken = False, math.inf, math.inf, 0
        self.lock.notify_all()

    def read(self, task: Task, count: int, timeout: float) -> Array:
        if not task.running:
            self.start(task)
        if task.taken + count > task.samples:
            raise DriverError(-200278, "The acquisition ends before those samples.")
        if task.taken + count > task.stalls_at and self._fault in CARD_FAULTS:
            self._wait(task, int(task.stalls_at), timeout)
            self._fail(self._fault)
        if not self._wait(task, task.taken + count, timeout):
            raise DriverError(-200284, "The samples have not been acquired yet.")
        task.taken += count
        return task.buffer[task.taken - count : task.taken]

    def wait_until_done(self, task: Task, timeout: float) -> None:
        if task.stalls_at < task.samples:
            self._fail("wait")
        if task.running and not self._wait(task, task.samples, timeout):
            raise DriverError(-200560, "The task did not finish in time.")

    def output(self, channel: str) -> float:
        for task in self.tasks.values():
            if task.running and task.channel == channel and (done := self._clocked(task)):
                return float(task.buffer[(done - 1) % len(task.buffer)])
        return self.held[channel]

    def _clocked(self, task: Task) -> int:
        """How many samples the task has played or acquired."""
        if task.began == math.inf:
            return 0
        ticks = (time.monotonic() - task.began) * self.speed * task.rate + 1
        return int(min(ticks, task.samples, task.stalls_at))

    def _wait(self, task: Task, samples: int, timeout: float) -> bool:
        deadline = time.monotonic() + (timeout if timeout >= 0 else math.inf)
        while self._clocked(task) < samples:
            now = time.monotonic()
            if now >= deadline or not task.running:
                return False
            due = task.began + samples / task.rate / self.speed
            self.lock.wait(max(min(due, deadline, now + 1) - now, 1e-4))
        return True

    def _reserve(self, task: Task) -> None:
        if not task.channel:
            raise DriverError(-200478, "The task has no channel.")
        for other in self.tasks.values():
            # The inputs share one converter, and the outputs one clock.
            alike = other.channel[:2] == task.channel[:2]
            shared = alike and (task.channel in self.inputs or (other.rate and task.rate))
            if other is not task and other.reserved and (shared or other.channel == task.channel):
                raise DriverError(-50103, "The resource is reserved.")

    def _armed(self, terminal: str) -> list[Task]:
        """The tasks that wait for an edge on that terminal."""
        source = f"/{self.name}/{terminal}".lower()
        waiting = [task for task in self.tasks.values() if task.running and task.began == math.inf]
        return [task for task in waiting if task.trigger.lower() == source]

    def _fire(self, terminal: str) -> None:
        armed = self._armed(terminal)
        outputs = [task for task in armed if task.channel in OUTPUTS]
        if inputs := [task for task in armed if task not in outputs]:
            self._acquire(inputs[0], outputs + self._armed("ai/StartTrigger"))
        for task in outputs if not inputs else ():
            task.began = time.monotonic()
        self.lock.notify_all()

    def _acquire(self, task: Task, armed: list[Task]) -> None:
        """Work out the whole sweep, then start it and the `armed` outputs together."""
        if not task.rate:
            raise DriverError(-200077, "The simulated card reads only on a sample clock.")
        sweep, dt, asked = self.sweeps + 1, 1000 / task.rate, time.monotonic()
        age = sweep - self._fault_at + 1
        fault = self._fault if age > 0 else None
        outputs = [t for t in self.tasks.values() if t.running and t.channel in OUTPUTS and t.rate]
        outputs = [output for output in outputs if output in armed or output.began < math.inf]
        played = np.full(task.samples, self.held.get(self.wiring.led_channel, 0.0))
        commands = self.wiring.holding_mv is not None and any(
            output.channel == self.wiring.holding_channel for output in outputs
        )
        driven = self.wiring.holding_channel if commands else self.wiring.led_channel
        for output in (t for t in outputs if t.channel == driven):
            ticks = np.arange(task.samples) * (output.rate / task.rate) + self._clocked(output)
            at = ticks.astype(int).clip(max=output.samples - 1) % len(output.buffer)
            played = output.buffer[at]
        if commands:  # a test pulse is no sweep, so it shifts neither noise nor faults
            volts = self.patch.command(played, dt, sweep, fault)
            furthest = int(np.abs(played - played[0]).argmax())
        else:
            idle_ms = None
            if self.speed == 1 and self._idle_since is not None:
                idle_ms = max(1000 * (asked - self._idle_since), 0.0)
            self.sweeps, self._idle_since = sweep, asked + task.samples / task.rate
            volts = self.patch.illuminate(played, dt, sweep, idle_ms, fault, age)
            furthest = int(played.argmax())
        if task.channel != self.wiring.input_channel:
            volts = np.zeros(task.samples)
        step = (task.high - task.low) / 2**self.product.bits
        dither = np.random.default_rng([sweep]).standard_normal(task.samples)
        task.buffer = (np.round(volts / step + dither) * step).clip(task.low, task.high)
        now = time.monotonic()
        for started in (task, *armed):
            started.began = now
            # The worst moment: the light is at its brightest, or the command is mid-step.
            if fault in _STALLING and (started is not task or fault != "wait"):
                started.stalls_at = furthest + 1

    def _fail_if_due(self, fault: str) -> None:
        if self._fault == fault and self.sweeps + 1 >= self._fault_at:
            self._fail(fault)

    def _fail(self, fault: str) -> NoReturn:
        self._fault = None  # a card's fault strikes once, and a cell's lasts
        raise DriverError(CARD_FAULTS[fault], f"Injected fault: {fault}.")
