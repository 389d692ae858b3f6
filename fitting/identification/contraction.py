"""Whether feedback makes a neuron forget its past, which the estimator's consistency rests on."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from odesim.fitting.identification.experiment import Clamped, reference
from odesim.fitting.identification.settings import ClampSettings
from odesim.models.neurons import Neuron
from odesim.recording import Array
from odesim.solvers import simulate

#: The paper's Fig. 7: levels held for 10 ms, as offsets from the mean that follows them.
BASELINES, STEP_MS = np.array([-35.0, -15.0, 5.0, 25.0, 45.0, 65.0]), 10.0
_FORGOTTEN = 1e-3  # of the spread that the baselines caused
_MOST_SAMPLES = 400_000


@dataclass(frozen=True, eq=False)
class Contraction:
    """
    Attributes:
        left: The share of the baselines' spread that is left at the end, in the worse probe.
        advice: What to change, if it does not contract.
        steps: The voltage after each baseline, under a constant reference.
    """

    contracting: bool
    left: float
    advice: str
    steps: Array


def check_contraction(neuron: Neuron, settings: ClampSettings) -> Contraction:
    """Hold the cell at six levels, then give all six one reference, and see them meet. That is
    done with a constant reference and with the experiment's. It is evidence, not a proof."""
    left, steps = _probe(neuron, settings)
    if left < _FORGOTTEN:
        return Contraction(True, left, "", steps)
    # Euler's step is stable while dt·(gain + conductance)/C < 2, and this leaves it a margin.
    values = neuron.values()
    total = sum(value for key, value in values.items() if key.startswith("g_"))
    advice = "No gain up to 4,096 times this one helps. Check the neuron's gates."
    for gain in settings.gain * 2.0 ** np.arange(13):
        dt = min(settings.dt_ms, float(f"{values['C'] / (gain + total):.1g}"))
        if (gain, dt) != (settings.gain, settings.dt_ms):
            trial = replace(settings, gain=gain, dt_ms=dt, duration_ms=1000 * dt)
            if _probe(neuron, trial)[0] < _FORGOTTEN:
                changes = [f"clamp.gain={gain:g}"] * bool(gain != settings.gain)
                changes += [f"clamp.dt_ms={dt:g}"] * (dt != settings.dt_ms)
                advice = f"It does with {' and '.join(changes)}."
                break
    problem = f"The loop does not contract at a gain of {settings.gain:g}."
    return Contraction(False, left, f"{problem} {advice}", steps)


def _probe(neuron: Neuron, settings: ClampSettings) -> tuple[float, Array]:
    dt, loop = settings.dt_ms, Clamped(neuron, settings.gain)
    voltages = torch.from_numpy(settings.mean + BASELINES)
    slowest = 0.0
    if neuron.membrane.slow_gates:
        states = torch.cat([voltages[:, None], voltages.new_zeros(6, len(loop.states) - 1)], 1)
        slowest = float(1 / _jacobians(loop.neuron, states).diagonal(0, 1, 2)[:, 1:].abs().min())
    held = max(round(STEP_MS / dt), 1)
    count = held + math.ceil(min(max(100, 15 * slowest) / dt, _MOST_SAMPLES))
    r = np.full((2, len(BASELINES), count), settings.mean)
    r[1] = reference(settings, np.random.default_rng(0), count)
    r[:, :, :held] = voltages[:, None].numpy()
    with torch.no_grad():
        v = simulate(loop, settings.gain * r, dt, method="euler").numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(v, axis=1)
        left = (spread[:, -count // 10 :].max(axis=1) / spread[:, : held + 1].max(axis=1)).max()
    return float(np.nan_to_num(left, nan=math.inf, posinf=math.inf)), v[0]


@torch.inference_mode(False)
def _jacobians(neuron: Neuron, states: Tensor) -> Tensor:
    def slopes(x: Tensor) -> Tensor:
        return neuron.slopes(x, 0 * x[0])

    return torch.vmap(torch.func.jacrev(slopes))(states).detach()


def gain_bound(neuron: Neuron, states: ArrayLike, metric: ArrayLike | None = None) -> Array:
    """At each state (V, gates), the gain above which the loop contracts there: the paper's Eq. 29,
    as the Schur complement that it comes from. `metric` is the diagonal of P_w, by default ones.
    The largest over a region suffices for that region, and is far more than a cell needs."""
    points = torch.as_tensor(np.array(states, dtype=np.float64, ndmin=2))
    capacitance = neuron.values()["C"]
    weights = np.ones(points.shape[1] - 1) if metric is None else np.sqrt(metric)
    theta = np.append(capacitance, weights)
    generalised = theta[:, None] * _jacobians(neuron, points).numpy() / theta
    symmetric = (generalised + generalised.swapaxes(1, 2)) / 2
    coupling, rates = symmetric[:, 0, 1:], -symmetric.diagonal(0, 1, 2)[:, 1:]
    return capacitance * ((coupling**2 / rates).sum(axis=1) + symmetric[:, 0, 0])
