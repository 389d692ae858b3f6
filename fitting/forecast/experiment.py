"""The experiment of Fehrman and Meliza (2024): a neuron under chaotic and synaptic currents."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from odesim.errors import SolverError, check_choice, check_number
from odesim.models.base import Model
from odesim.models.files import load_model
from odesim.recording import Array, Channel, Recording, Stimulus
from odesim.solvers import simulate

DT = 0.1  # ms
CURRENT, VOLTAGE = Channel("current", "µA/cm²"), Channel("voltage", "mV")
#: The paper's factor from the Lorenz system's x to the current, in µA/cm².
AMPLITUDES = {"cs_1": 1.8, "cs_2": 0.5}
#: Of the solver. A tighter one moves the voltage by less than the studies resolve.
TOLERANCE = 1e-5
_SYNAPTIC_RATE, _SYNAPTIC_DECAY = 0.02, 10.0  # per ms, and ms
_LORENZ_MS, _SETTLING_MS, _BURST_MS = 20.0, 500.0, 50.0
_LARGEST_CURRENT = 100.0  # µA/cm², as in the paper's control


class Lorenz(Model):
    states = ("x", "y", "z")

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        a, b, c = x
        return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]) / _LORENZ_MS

    def output(self, x: Tensor, u: Tensor) -> Tensor:
        return x[0]


def lorenz(trials: int, samples: int, rng: np.random.Generator) -> Array:
    """(trials, samples) of the Lorenz system's x, each from its own point on the attractor."""
    settling = round(_SETTLING_MS / DT)
    start = rng.normal((0, 0, 25), 5, (trials, 3))
    x = simulate(Lorenz(), np.zeros(settling + samples), DT, method="rk4", start=start)
    return x.numpy()[:, settling:]


def synaptic_noise(signal: Array, snr: float, rng: np.random.Generator) -> Array:
    """An excitatory and an inhibitory Poisson train through an alpha function. In each row, the
    signal's mean square is `snr` times the noise's."""
    lead = round(10 * _SYNAPTIC_DECAY / DT)  # so that the noise is under way at time zero
    excited, inhibited = rng.poisson(_SYNAPTIC_RATE * DT, (2, len(signal), lead + signal.shape[1]))
    decay = np.exp(-DT / _SYNAPTIC_DECAY)
    noise = lfilter([0, 1], [1, -2 * decay, decay**2], excited - inhibited)[:, lead:]
    wanted, power = (np.mean(rows**2, axis=1, keepdims=True) for rows in (signal, noise))
    return noise * np.sqrt(wanted / snr / np.where(power > 0, power, 1))


@dataclass(frozen=True)
class Experiment:
    """A Connor-Stevens neuron, "cs_1" or "cs_2", with synaptic input that nobody measures."""

    neuron: str
    snr: float = 5.0

    def __post_init__(self) -> None:
        check_choice("neuron", self.neuron, AMPLITUDES)
        check_number("snr", self.snr, at_least=0.01)

    @property
    def model(self) -> Model:
        return load_model(self.neuron)

    def currents(self, trials: int, duration: float, rng: np.random.Generator) -> Array:
        """(2, trials, samples): a chaotic current to inject, and the noise that goes with it."""
        drive = AMPLITUDES[self.neuron] * lorenz(trials, round(duration / DT), rng)
        return np.stack([drive, synaptic_noise(drive, self.snr, rng)])

    def respond(self, current: Array) -> Array:
        """The voltage, from rest."""
        with torch.no_grad():
            voltage = simulate(self.model, current, DT, tolerance=TOLERANCE).numpy()
        if not np.isfinite(voltage).all():
            raise SolverError(f"{self.neuron} cannot be solved under this current. Use less.")
        return voltage

    def record(self, duration: float, seed: int = 0, broadband: float = 0.0) -> Recording:
        """`duration` ms of voltage and injected current.

        `broadband` is the root mean square of white noise added to the injected current, in
        µA/cm². The chaotic current alone is too slow to show what one sample of current does.
        The noise comes in bursts, so that the cell is seen both driven hard and left alone.
        """
        check_number("The duration in ms", duration, at_least=1, at_most=200_000)
        check_number("broadband", broadband, at_least=0, at_most=100)
        rng = np.random.default_rng(seed)
        drive, noise = self.currents(1, duration, rng)[:, 0]
        burst = round(_BURST_MS / DT)
        levels = rng.permutation(np.linspace(1, 0, -(-len(drive) // burst)) ** 4)
        envelope = np.repeat(levels / np.sqrt(np.mean(levels**2)), burst)[: len(drive)]
        drive += broadband * envelope * rng.standard_normal(len(drive))
        drive = drive.clip(-_LARGEST_CURRENT, _LARGEST_CURRENT)
        stimulus = Stimulus(drive, DT, channel=CURRENT)
        return Recording(stimulus, self.respond(drive + noise), VOLTAGE, name=self.neuron)
