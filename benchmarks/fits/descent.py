"""One run of a peer: SciPy's least squares from one start, stopped the moment it meets the goal."""

import time
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares


class Stop(Exception):
    """The goal is met, or the time is up."""


def descend(peer, values, goal, patience_s, method):
    """The least RMSE that it came to, and the processor time.

    The peer has `residual` and `jacobian` of a point, its `bounds`, which of its coordinates are
    `logarithmic`, and the `ftol` at which it gives up.
    """
    began, least = time.process_time(), np.inf

    def residual(z):
        nonlocal least
        found = peer.residual(z)
        least = min(least, np.sqrt(found @ found / len(found)))
        if least <= goal or time.process_time() - began > patience_s:
            raise Stop
        return found

    low, high = peer.bounds
    values = np.asarray(values, dtype=float)
    start = np.where(peer.logarithmic, np.log(np.abs(values)), values)
    start = start.clip(low + 1e-9 * (high - low), high - 1e-9 * (high - low))
    how = {"method": "lm", "x_scale": 1} if method == "lm" else {"bounds": (low, high)}
    if method == "trf, scaled":  # a slope of 0.02 per mV is then as large as a logarithm of 2
        how["x_scale"] = np.where(peer.logarithmic, 1, (high - low) / 40)
    with suppress(Stop):
        least_squares(
            residual, start, peer.jacobian, max_nfev=1000, ftol=peer.ftol, gtol=1e-15, **how
        )
    return least, time.process_time() - began


def bounded(values):
    """A simulation overflows at some starts, and SciPy would give up."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values @ values):
            return values.copy()
    return np.nan_to_num(values, nan=1e3).clip(-1e3, 1e3)
