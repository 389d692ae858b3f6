"""What the simulated card is wired to: an LED, a patched cell and an amplifier."""

import zlib

import numpy as np
from numpy.typing import NDArray

from odesim.hardware.light import Led
from odesim.hardware.nidaq.settings import NidaqSettings
from odesim.hardware.rig import Repetition
from odesim.hardware.virtual import circuit
from odesim.hardware.virtual.cell import VirtualCell, unit_noise
from odesim.hardware.virtual.preparation import Preparation
from odesim.io.units import conversion
from odesim.recording import Array, Stimulus
from odesim.solvers import respond

# In nA: a good seal, and a broken one.
_HOLDING, _LEAK, _BAD_NOISE = -0.02, -2.0, 0.1
_RUNDOWN = 0.9  # what each sweep leaves of the response


class Patch:
    """`cell` answers in nA, and its noise is that of the mean of its protocol's repeats."""

    def __init__(self, cell: VirtualCell, wiring: NidaqSettings) -> None:
        self.wiring, self.artefacts = wiring, cell.artefacts
        #: The protocol's time between two stimuli. The baseline is recorded even without a gap.
        self.gap_ms = max(cell.protocol.dark_gap_ms, wiring.baseline_ms)
        self.ideal = VirtualCell(
            cell.model,
            cell.noise * cell.protocol.repeats**0.5,
            cell.seed,
            noise_tau_ms=cell.noise_tau_ms,
            channel_noise=cell.channel_noise,
            protocol=Repetition(repeats=1),
            method=cell.method,
        )
        self.led = Led.up_to(10.0, wiring.calibration)
        self.volts_per_na = wiring.gain * (conversion("nA", wiring.unit) or 1.0)
        self._preparation = None
        if self.artefacts:
            self._preparation = Preparation(
                cell.model, cell.artefacts, cell.seed, cell.channel_noise, cell.method, "nA"
            )
            self._preparation.compile()
        self.ideal.record(Stimulus(np.zeros(2), 0.1))  # compiles, so that no sweep waits for it

    def illuminate(
        self,
        volts: Array,
        dt: float,
        sweep: int,
        idle_ms: float | None,
        fault: str | None,
        age: int,
    ) -> Array:
        """The amplifier's volts while the LED gets `volts`.

        Args:
            volts, dt: The LED's command, and its sample step in ms.
            sweep: The sweep's number, from 1.
            idle_ms: The time since the last sweep ended. None keeps to the protocol's gap.
            fault, age: Any injected fault, and the number of this sweep since it began.
        """
        light = Stimulus(self.led.shine(volts), dt)
        if self._preparation is None:
            self.ideal.recorded = sweep
            current = self.ideal.record(light).output
        else:
            # The baseline and the dark sample that ends each waveform belong to the gap.
            recorded_ms = (round(self.wiring.baseline_ms / dt) + 1) * dt
            gap_ms = self.gap_ms if idle_ms is None else idle_ms + recorded_ms
            self._preparation.rest(gap_ms, 0.0, recorded_ms)
            random = np.random.default_rng([self.ideal.seed, zlib.crc32(b"card"), sweep])
            apart_ms = self.gap_ms - recorded_ms
            current = self._preparation.sweep(light, sweep - 1, apart_ms, random)
            current += self._noise(random, len(light), dt)
        if fault == "rundown":
            current = current - (1 - _RUNDOWN**age) * respond(self.ideal.model, light)
        return self._amplify(current, volts > 0, sweep, fault)

    def command(self, volts: Array, dt: float, sweep: int, fault: str | None) -> Array:
        """The amplifier's volts while its command input gets `volts`, in the dark."""
        steps_mv = (volts - volts[0]) * self.wiring.holding_gain
        random = np.random.default_rng([self.ideal.seed, zlib.crc32(b"command"), sweep])
        current = circuit.answer_to_command(steps_mv, dt, self.artefacts)
        current += self._noise(random, len(volts), dt)
        if self._preparation is not None:
            current += self._preparation.baseline(Stimulus(volts, dt).time, sweep - 1)
        return self._amplify(current, steps_mv != 0, sweep, fault)

    def _noise(self, random: np.random.Generator, samples: int, dt: float) -> Array:
        return self.ideal.noise * unit_noise(random, (1, samples), dt, self.ideal.noise_tau_ms)[0]

    def _amplify(
        self, current: Array, driven: NDArray[np.bool_], sweep: int, fault: str | None
    ) -> Array:
        """From nA to volts, with the seal's own current and any injected fault."""
        if fault in ("lost_cell", "noise"):
            random = np.random.default_rng([self.ideal.seed, sweep])
            spread = max(_BAD_NOISE, 10 * self.ideal.noise)
            current = current * (fault == "noise") + random.normal(0, spread, len(current))
        elif fault == "clipping":  # as when the amplifier oscillates
            current = current + np.where(driven, 1e6, 0)
        seal = 0.0 if self.artefacts.holding else _HOLDING  # a stated one is in the current
        return (current + (_LEAK if fault == "lost_cell" else seal)) * self.volts_per_na
