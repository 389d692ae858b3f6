"""Checks of an optimum that do not depend on the method that found it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from odesim.compiler import Pointwise
from odesim.control.spiking.brackets import brackets, planar_singular_arcs
from odesim.control.spiking.course import Course, Path
from odesim.control.spiking.light import Light
from odesim.control.spiking.soonest import Spike
from odesim.errors import InputError
from odesim.recording import Array
from odesim.solvers.system import System

# Shares of the spike time: of a second simulation's difference, and of the gain that may be left.
_AGREEMENT, _GAIN_LEFT = 1e-4, 1e-3
_VANISHING = 1e-3  # of the switching function's largest size
_LEVELS = np.concatenate([[0.0], np.geomspace(1e-4, 0.05, 12), np.linspace(0.1, 1, 19)])


@dataclass(frozen=True, eq=False)
class Check:
    """
    Attributes:
        resimulated_ms: The spike time from SciPy's LSODA with event location, or None.
        sign_agreement: The share of the time in which the light is on where the switching function
            is above `price`, and off where it is below.
        gain_left_ms: What the best level at every instant would gain, to first order. Pontryagin's
            maximum principle says that it is zero at an optimum.
        price: The multiplier of the dose, in the switching function's unit.
        conditions: At each of `path.time`, the costate's products with f1, [f0, f1],
            [f0, [f0, f1]] and [f1, [f0, f1]].
        graded_ms: For how long the light is neither off nor full. If the opsin's rates are
            linear in light, that is a singular arc.
        planar_singular_arcs: False if a neuron of two states can have none here. None for others.
    """

    resimulated_ms: float | None
    reproduced: bool
    sign_agreement: float
    gain_left_ms: float
    optimal: bool
    price: float
    path: Path
    conditions: Array
    graded_ms: float
    planar_singular_arcs: bool | None


def check_spike(spike: Spike) -> Check:
    """Simulate the light again, and test it against the maximum principle."""
    if spike.light is None or spike.time_ms is None:
        raise InputError("There is no spike to check. Look at time_ms first.")
    course, light, time = spike.course, spike.light, spike.time_ms
    again = _resimulate(course, light, 1.05 * time)
    path = course.path(light, 1.05 * time)
    lengths, held = np.diff(path.time), light.at(path.time[:-1])
    gain, price = _gain_left(course, path, held)
    excess = (path.switching[1:] + path.switching[:-1]) / 2 - price
    size = np.abs(path.switching).max()
    graded = (held > 0.01 * course.u_max) & (held < 0.99 * course.u_max)
    clear = np.abs(excess) > _VANISHING * size
    wrong = clear & ~graded & ((excess > 0) != (held > course.u_max / 2))
    fields = brackets(course.system, path.states, course.u_max, course.theta)
    conditions = np.einsum("tkn,tn->tk", fields, path.costate)
    return Check(
        again,
        again is not None and abs(again - time) <= _AGREEMENT * time,
        float(1 - lengths @ wrong / lengths.sum()),
        gain,
        gain <= _GAIN_LEFT * time,
        price,
        path,
        conditions,
        float(lengths @ graded),
        planar_singular_arcs(course.cell, path.states),
    )


@lru_cache(maxsize=64)
def _dynamics(system: System) -> Pointwise:
    return Pointwise(system.dynamics)


def _resimulate(course: Course, light: Light, end: float) -> float | None:
    dynamics, cell = _dynamics(course.system), course.cell

    def slope(time: float, x: Array, level: float) -> Array:
        return dynamics(np.append(x, level), course.theta)[0]

    def spikes(time: float, x: Array, level: float) -> float:
        return x[0] - course.threshold

    spikes.terminal = True  # type: ignore[attr-defined]
    x = cell.initial_state(cell.get_parameter("V0").new_zeros(())).detach().numpy()
    light = light.until(end)
    for start, stop, level in zip(light.starts, light.ends, light.levels, strict=True):
        run = solve_ivp(
            slope, (start, stop), x, "LSODA", events=spikes, args=(level,), rtol=1e-10, atol=1e-12
        )
        if run.status:
            return float(run.t[-1]) if run.status > 0 else None
        x = run.y[:, -1]
    return None


def _gain_left(course: Course, path: Path, held: Array) -> tuple[float, float]:
    """The integral of (best − actual) Hamiltonian, and the price of light that makes it least.

    Levels between dark and full are tried too, since an opsin may saturate.
    """
    levels = np.column_stack([np.tile(_LEVELS * course.u_max, (len(held), 1)), held])
    hamiltonian = np.zeros(levels.shape)
    for side in (slice(None, -1), slice(1, None)):
        states = np.repeat(path.states[side], levels.shape[1], axis=0)
        slopes = _dynamics(course.system)(np.column_stack([states, levels.ravel()]), course.theta)
        hamiltonian += np.einsum(
            "tln,tn->tl", slopes.reshape(*levels.shape, -1), path.costate[side]
        )
    gains, lengths = (hamiltonian - hamiltonian[:, -1:]) / 2, np.diff(path.time)
    extra = (levels - held[:, None]) / course.u_max
    lit = float(lengths @ held) / course.u_max

    def gain(price: float) -> float:
        unspent = max(course.lit_ms - lit, 0.0) * price if price else 0.0
        return float(lengths @ (gains - price * extra).max(axis=1) + unspent)

    if course.dose is None:
        return gain(0.0), 0.0
    highest = np.abs(gains / np.where(extra == 0, np.inf, extra)).max()
    found = minimize_scalar(
        lambda z: gain(highest * np.exp(z)), bounds=(-30, 0), options={"xatol": 1e-7}
    )
    return min((gain(price), price) for price in (0.0, float(highest * np.exp(found.x))))
