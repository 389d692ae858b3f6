"""The chaotic and the synaptic current of the experiment."""

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from odesim.fitting.forecast.settings import DT
from odesim.models.base import Model
from odesim.recording import Array
from odesim.solvers import simulate

_SYNAPTIC_RATE, _SYNAPTIC_DECAY = 0.02, 10.0  # per ms, and ms
_LORENZ_MS, _SETTLING_MS = 20.0, 500.0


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
