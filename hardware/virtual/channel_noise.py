"""Channel noise: the stochastic reference of Pagnier et al., Eq. 10.

dX = F dt + α (I − X 1ᵀ) diag(√X) dW has the covariance α² (diag X − X Xᵀ) dt, which is that of a
Dirichlet draw around X. Drawing from it keeps occupancies valid with no clipping, so with no bias.
"""

from collections.abc import Callable

import numpy as np
import torch

from odesim.errors import InputError
from odesim.models.base import Model
from odesim.recording import Array, Stimulus
from odesim.solvers import simulate
from odesim.solvers.system import system_of


def noisy_occupancies(
    model: Model,
    stimulus: Stimulus,
    alpha: float,
    repeats: int,
    random: np.random.Generator,
    method: str = "auto",
    start: Array | None = None,
) -> Array:
    """Independent paths from `start` or from rest, as (repeats, samples, states).

    `alpha` is in 1/√ms.
    """
    if (spread := alpha**2 * stimulus.dt) > 0.1:
        raise InputError(
            f"channel_noise is {alpha:g}, which is too strong for a step of {stimulus.dt:g} ms. "
            f"Set it to at most {(0.1 / stimulus.dt) ** 0.5:.3g}."
        )
    concentration = 1 / max(spread, 1e-30) - 1
    paths = np.empty((repeats, len(stimulus), len(model.states)))
    with torch.no_grad():
        first = simulate(model, stimulus.input[:1], stimulus.dt, start=start, states=True)
        paths[:, 0] = first.numpy()
        drift = _drift(model, stimulus, method)
        for n in range(len(stimulus) - 1):
            draw = random.standard_gamma(concentration * drift(paths[:, n], n).clip(0))
            paths[:, n + 1] = draw / draw.sum(axis=1, keepdims=True)
    return paths


def outputs_of(model: Model, stimulus: Stimulus, paths: Array) -> Array:
    """What is recorded along those paths, as (repeats, samples)."""
    with torch.no_grad():
        return simulate(model, stimulus.input[:, None], stimulus.dt, start=paths).numpy()[:, :, 0]


def _drift(model: Model, stimulus: Stimulus, method: str) -> Callable[[Array, int], Array]:
    """The noiseless step of states (rows, states) from sample n to the next."""

    def step(u: Array, x: Array) -> Array:
        return simulate(model, u, stimulus.dt, method=method, start=x, states=True).numpy()[
            ..., 1, :
        ]

    levels, level_of = np.unique(stimulus.input, axis=0, return_inverse=True)
    held, level_of = np.stack([levels, levels], axis=1), level_of.ravel()
    if (system := system_of(model)) and system.is_linear:
        propagators = step(held[:, None], np.eye(len(model.states)))
        return lambda x, n: x @ propagators[level_of[n]]
    return lambda x, n: step(held[level_of[n]], x)
