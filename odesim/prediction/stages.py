"""What a rig does to the cell's current, as a chain of stages that run from sample to sample.

Each stage is written once, in Torch. The chain is traced like any model, so the same equations
give predictions, gradients in the input, and the sensitivities of a fit. Between two samples the
signal is taken to be a straight line, so the samples may be spaced unevenly.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from odesim.models.base import Model

# The denominator of a four-pole Bessel filter whose delay is 1, and its -3 dB point in radians.
_BESSEL, _BESSEL_CUTOFF = (1, 10, 45, 105, 105), 2.1139177
# No lag is exactly zero, since the stages divide by it.
_NO_LAG_MS = 1e-9


def bessel_delay_ms(filter_hz: float) -> float:
    """The delay of a four-pole Bessel filter with that -3 dB point: 0.168 ms at 2 kHz."""
    return 1000 * _BESSEL_CUTOFF / (2 * math.pi * filter_hz)


class ChainValues(NamedTuple):
    """The chain's parameters, as numbers or as tensors. See `Observation` for their meaning.

    The unknown lag is one total and two shares, so that a box can hold the total to its limit.
    """

    rundown: Any
    compression: Any
    lag_ms: Any
    clamp_share: Any
    latency_share: Any
    known_clamp_ms: Any
    known_filter_ms: Any
    step_ms: Any = 1.0  # since the sample before
    sweep: Any = 0.0  # how many sweeps came before this one

    @property
    def clamp_ms(self) -> Any:
        """Series resistance times capacitance."""
        return self.known_clamp_ms + self.lag_ms * self.clamp_share

    @property
    def filter_ms(self) -> Any:
        """The filter's delay."""
        unknown = self.lag_ms * (1 - self.clamp_share) * (1 - self.latency_share)
        return self.known_filter_ms + unknown

    @property
    def latency_ms(self) -> Any:
        """A delay that does not smooth."""
        return self.lag_ms * (1 - self.clamp_share) * self.latency_share


class Stage(nn.Module):
    """One effect of the rig. `memory` names what it keeps from one sample to the next."""

    memory: tuple[str, ...] = ()

    def settled(self, y: Tensor, rig: ChainValues) -> list[Tensor]:
        """Its memory after its input has long been `y`."""
        return []

    def forward(
        self, memory: Sequence[Tensor], y: Tensor, rig: ChainValues
    ) -> tuple[list[Tensor], Tensor]:
        """Its new memory and its output, at a sample where its input is `y`."""
        raise NotImplementedError


class Rundown(Stage):
    """Each sweep leaves the same share of the conductance."""

    def forward(
        self, memory: Sequence[Tensor], y: Tensor, rig: ChainValues
    ) -> tuple[list[Tensor], Tensor]:
        return [], y * torch.exp(rig.sweep * torch.log(1 - rig.rundown))


class SeriesResistance(Stage):
    """The pipette and the membrane: τ·dI/dt = y − I·(1 + c·|y|).

    The current I drops a voltage across the pipette, which the channels lose as driving force, so
    c is the resistance over the driving force. This holds while the rates ignore the voltage.
    """

    memory = ("steady_current", "charging_current")

    def settled(self, y: Tensor, rig: ChainValues) -> list[Tensor]:
        return [y / (1 + rig.compression * y.abs()), 0 * y]

    def forward(
        self, memory: Sequence[Tensor], y: Tensor, rig: ChainValues
    ) -> tuple[list[Tensor], Tensor]:
        (before, behind), steady = memory, self.settled(y, rig)[0]
        # Open channels help to charge the membrane, which shortens τ by the same factor.
        factor = 1 - rig.compression * (steady.abs() + before.abs()) / 2
        steps = (rig.clamp_ms + _NO_LAG_MS) * factor / rig.step_ms
        change = torch.expm1(-1 / steps)
        behind = behind * (1 + change) + (steady - before) * change * steps
        return [steady, behind], steady + behind


class FilterAndLatency(Stage):
    """A four-pole Bessel filter, as the sum of its two damped oscillations.

    A latency lengthens the filter's delay, and two zeros take out the smoothing that this would
    add. That matches a true shift to third order, and needs no buffer of past samples.
    """

    memory = ("unfiltered", "mode1_real", "mode1_imag", "mode2_real", "mode2_imag")

    def settled(self, y: Tensor, rig: ChainValues) -> list[Tensor]:
        return [y, *[0 * y] * 4]

    def forward(
        self, memory: Sequence[Tensor], y: Tensor, rig: ChainValues
    ) -> tuple[list[Tensor], Tensor]:
        delay = rig.filter_ms + rig.latency_ms + _NO_LAG_MS
        sharpening = (1 - (rig.filter_ms / delay) ** 2) / 14  # the filter's variance is delay² / 7
        span, rise, after, output = rig.step_ms / delay, y - memory[0], [y], y
        for n, (pole, weight) in enumerate(_bessel_modes()):
            decay = _exp((span * pole.real, span * pole.imag))
            ramp = _times((decay[0] - 1, decay[1]), _pair(1 / pole))
            mode = _times(decay, (memory[1 + 2 * n], memory[2 + 2 * n]))
            mode = (mode[0] - rise * (ramp[0] / span), mode[1] - rise * (ramp[1] / span))
            zeros = _pair(-weight * pole**2)
            gain = (weight.real + sharpening * zeros[0], weight.imag + sharpening * zeros[1])
            after, output = [*after, *mode], output + _times(gain, mode)[0]
        return after, output


class SignalChain(Model):
    """The stages in order, as a model whose input is the cell's output.

    One step of Euler's method with dt = 1 is one sample, since `dynamics` gives the whole change.
    """

    def __init__(self) -> None:
        super().__init__("the rig")
        stages = [Rundown(), SeriesResistance(), FilterAndLatency()]
        self.stages: Any = nn.ModuleList(stages)
        self.states = tuple(name for stage in stages for name in stage.memory)
        self.rig = nn.Parameter(torch.zeros(len(ChainValues._fields), dtype=torch.float64))

    def initial_state(self, u: Tensor) -> Tensor:
        rig, memory = ChainValues(*self.rig.unbind()), []
        for stage in self.stages:
            memory += (settled := stage.settled(u, rig))
            u = stage(settled, u, rig)[1]
        return torch.stack(memory)

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        return self._step(x, u)[0] - x

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return self._step(x, u)[1]

    def _step(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rig, before, after = ChainValues(*self.rig.unbind()), x.unbind(), list[Tensor]()
        for stage in self.stages:
            memory, y = stage(before[len(after) :][: len(stage.memory)], y, rig)
            after += memory
        return torch.stack(after), y


_Complex = tuple[Any, Any]  # the tracer knows no complex numbers


@cache
def _bessel_modes() -> list[tuple[complex, complex]]:
    """One pole of each conjugate pair, and the pair's share of the gain."""
    poles = [pole for pole in np.roots(_BESSEL) if pole.imag > 0]
    residues = _BESSEL[-1] / np.polyval(np.polyder(_BESSEL), poles)
    return [(complex(p), complex(-2 * r / p)) for p, r in zip(poles, residues, strict=True)]


def _pair(z: complex) -> _Complex:
    return z.real, z.imag


def _times(a: _Complex, b: _Complex) -> _Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _exp(z: _Complex) -> _Complex:
    """e^z to 3e-5 along the filter's poles, as (1 / the series of e^(−z/8))^8. Vector units have
    no sine or cosine, and this form falls to zero for the longest steps, as it must."""
    w, series = (z[0] * -0.125, z[1] * -0.125), (1 / 24, 0.0)
    for coefficient in (1 / 6, 1 / 2, 1, 1):
        real, imag = _times(series, w)
        series = (real + coefficient, imag)
    size = series[0] ** 2 + series[1] ** 2
    result = (series[0] / size, -series[1] / size)
    for _ in range(3):
        result = _times(result, result)
    return result
