"""Finds the unit of each parameter from the equations, so that fits need no tuning for units.

If light is counted in a unit s times smaller, `k * u` keeps its value only when k becomes k / s:
k has the exponent −1 in the input. Such exponents solve a linear system in the logarithmic
derivatives of the equations at random points. The model's own values play no part.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from odesim.models.base import Model
from odesim.models.layout import Layout
from odesim.models.substitution import Replica
from odesim.recording import Array
from odesim.solvers.system import system_of


@dataclass(frozen=True, eq=False)
class Dimensions:
    """Each parameter's exponents. They are all zero for a unit that the equations fix."""

    input: Array
    output: Array
    rate: Array  # of 1/ms


_found: dict[Hashable, Dimensions] = {}


def dimensions_of(model: Model, places: Sequence[int]) -> Dimensions:
    """For the parameters at these places of the model's vector."""
    own = Layout(model).vector().detach().cpu().clone()
    own[list(places)] = own[list(places)].sign()
    if (system := system_of(model)) is None:
        return _solve(model, places, own)
    key = (system.digest, *places, *own.tolist())  # every round of a loop asks again
    if key not in _found:
        _found[key] = _solve(model, places, own)
    return _found[key]


def _solve(model: Model, places: Sequence[int], own: torch.Tensor) -> Dimensions:
    replica, random = Replica(model), torch.Generator().manual_seed(0)

    def near_one(*shape: int) -> torch.Tensor:
        return 0.5 + torch.rand(shape, generator=random, dtype=torch.float64)

    slopes, targets = [], []
    for point in range(2 * len(places) + 8):
        theta = own.clone()
        theta[list(places)] *= near_one(len(places))
        u = near_one(len(model.inputs)).squeeze(0).requires_grad_()
        x, is_output = near_one(len(model.states)), point % 2
        with torch.enable_grad():
            method = "output" if is_output else "dynamics"
            values = replica.call(method, theta.requires_grad_(), x, u)
            value = (values * near_one(*values.shape)).sum() + 0 * (theta.sum() + u.sum())
            by_theta, by_u = torch.autograd.grad(value, (theta, u))
        slopes.append((by_theta * theta.detach())[list(places)].tolist())
        level = value.item()
        targets.append([-(by_u * u).sum().item(), level * is_output, level * (1 - is_output)])

    rows = np.hstack([np.reshape(slopes, (len(slopes), -1)), targets])
    rows = rows[np.isfinite(rows).all(axis=1)]
    rows /= np.abs(rows).max(axis=1, keepdims=True, initial=1e-300)
    matrix, right = rows[:, :-3], rows[:, -3:]
    exponents = np.linalg.lstsq(matrix, right, rcond=1e-10)[0]
    exact = np.abs(matrix @ exponents - right).max(axis=0, initial=0) < 1e-6
    # Rates need not all be parameters, so there the nearest whole exponents are the best guess.
    rate = exponents[:, 2] if exact[2] else np.clip(np.round(exponents[:, 2]), 0, 1)
    per_input, per_output = np.round(exponents[:, :2] * exact[:2], 9).T
    return Dimensions(per_input, per_output, np.round(rate, 9))
