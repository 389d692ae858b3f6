"""The voltage-clamp feedback experiment of Burghi et al., on a model neuron."""

import math

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from odesim.errors import InputError
from odesim.fitting.identification.lanes import euler_run
from odesim.fitting.identification.settings import ClampSettings
from odesim.models.base import Model
from odesim.models.neurons import Neuron
from odesim.recording import Array, Channel, Recording, Stimulus

_NOISE_LIMIT = 8  # standard deviations, as in the paper's Example 3


class Clamped(Model):
    """A neuron under feedback. Its input is the current that would flow at V = 0, which is
    gain·reference + noise. So one compiled kernel serves every gain."""

    def __init__(self, neuron: Neuron, gain: float) -> None:
        if not isinstance(neuron, Neuron) or neuron.opsin is not None:
            raise InputError(f"{neuron.name} is no neuron that a current drives. Use one like hh.")
        super().__init__(neuron.name)
        self.neuron = Neuron(neuron.name, neuron.membrane, neuron.declared())
        self.states = neuron.states
        self.gain = torch.nn.Parameter(torch.tensor(float(gain), dtype=torch.float64))

    def initial_state(self, u: Tensor) -> Tensor:
        return self.neuron.initial_state(u)

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        return self.neuron.slopes(x, u - self.gain * x[0])

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return x[0]


def reference(settings: ClampSettings, random: np.random.Generator, samples: int) -> Array:
    """White noise through the zero-order-hold form of the filter, clipped, around the mean."""
    x = settings.pole * settings.dt_ms
    decay = math.exp(-x)
    top = settings.sigma * np.array([0, 1 - decay * (1 + x), decay * (decay - 1 + x)])
    r, memory = np.empty(samples), np.zeros(2)
    for part in _chunks(samples):
        white = random.standard_normal(out=r[part])
        filtered, memory = lfilter(top, [1, -2 * decay, decay**2], white, zi=memory)
        np.add(filtered.clip(-settings.sigma, settings.sigma), settings.mean, out=r[part])
    return r


def _chunks(samples: int) -> list[slice]:
    """Small enough to stay in the processor's cache."""
    return [slice(first, first + 16_000) for first in range(0, samples, 16_000)]


def clamp_experiment(
    neuron: Neuron, settings: ClampSettings | None = None, seed: int | tuple[int, ...] = 0
) -> Recording:
    """A recording whose input is the clamp's current, and whose output is the measured voltage."""
    settings = settings or ClampSettings()
    random, count = np.random.Generator(np.random.SFC64(seed)), settings.samples
    current = reference(settings, random, count)
    misreading = settings.voltage_noise and random.normal(0, settings.voltage_noise, count)
    if settings.voltage_noise:
        current -= misreading
    drive = np.empty(count)
    for part in _chunks(count):
        noise = random.standard_normal(out=drive[part]).clip(-_NOISE_LIMIT, _NOISE_LIMIT)
        current[part] *= settings.gain
        np.add(current[part], settings.input_noise * noise, out=drive[part])
    voltage = euler_run(Clamped(neuron, settings.gain), drive, settings.dt_ms)[0]
    if not abs(voltage[-1]) < 1e6:
        raise InputError(
            f"Forward Euler diverges for {neuron.name} at a gain of {settings.gain:g} and a step "
            f"of {settings.dt_ms:g} ms. Lower clamp.dt_ms, clamp.gain or clamp.sigma."
        )
    for part in _chunks(count):
        current[part] -= settings.gain * voltage[part]
    if settings.voltage_noise:
        voltage += misreading
    stimulus = Stimulus(current, settings.dt_ms, channel=Channel("current", "µA/cm²"))
    return Recording(stimulus, voltage, Channel("voltage", "mV"), name=neuron.name)
