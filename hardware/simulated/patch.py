"""What the simulated card is wired to: an LED, a patched cell and an amplifier."""

import numpy as np

from odesim.hardware.light import Led
from odesim.hardware.nidaq.settings import NidaqSettings
from odesim.hardware.rig import Repetition
from odesim.hardware.virtual.cell import VirtualCell
from odesim.io.units import conversion
from odesim.recording import Array, Stimulus
from odesim.solvers import respond

# In nA: a good seal, and a broken one.
_HOLDING, _LEAK, _BAD_NOISE = -0.02, -2.0, 0.1
_RUNDOWN = 0.9  # what each sweep leaves of the response


class Patch:
    """`cell` answers in nA, and its noise is that of the mean of its protocol's repeats."""

    def __init__(self, cell: VirtualCell, wiring: NidaqSettings) -> None:
        self.cell = VirtualCell(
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
        self.cell.record(Stimulus(np.zeros(2), 0.1))  # compiles, so that no sweep waits for it

    def amplify(self, volts: Array, dt: float, sweep: int, fault: str | None, age: int) -> Array:
        """The amplifier's volts in sweep number `sweep`, the `age`-th since `fault` began."""
        self.cell.recorded = sweep
        light = Stimulus(self.led.shine(volts), dt)
        current = self.cell.record(light).output
        random = np.random.default_rng([self.cell.seed, sweep])
        if fault in ("lost_cell", "noise"):
            spread = max(_BAD_NOISE, 10 * self.cell.noise)
            current = current * (fault == "noise") + random.normal(0, spread, len(current))
        elif fault == "rundown":
            current = current - (1 - _RUNDOWN**age) * respond(self.cell.model, light)
        elif fault == "clipping":  # as when the amplifier oscillates
            current = current + np.where(volts > 0, 1e6, 0)
        return (current + (_LEAK if fault == "lost_cell" else _HOLDING)) * self.volts_per_na
