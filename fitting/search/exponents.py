"""Finds the parameters that set how steeply an exponential depends on the input.

In a gate's rate a·exp(b·V), or in 1 / (1 + exp((V − h) / k)), a start must make the exponent span
a few units over the input's range. Far more overflows, and far less has no gradient. Units cannot
tell this once the equations hold a fixed potential, so it is read from the exponents themselves.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from odesim.fitting.coordinates import Coordinates
from odesim.models.base import Model
from odesim.solvers.graph import ZERO, Function, ordered
from odesim.solvers.scan.algebra import evaluate
from odesim.solvers.system import INPUTS, PARAMETERS, STATES, System, system_of

# An exponent's size at the largest input. At 120 mV that is a slope of 0.025 per mV, the middle on
# a log scale of the 0.01 to 0.07 that channels have.
_TYPICAL_EXPONENT = 3.0


def with_typical_exponents(
    model: Model, coordinates: Coordinates, z: Tensor, input_size: float
) -> tuple[Tensor, Tensor]:
    """The point nearest to z at which exponents are of a typical size, and for each coordinate the
    power of its value that their steepness goes with: 1 for b, −1 for k, and otherwise 0."""
    powers, system = torch.zeros_like(z), system_of(model)
    if not system or not (steepness := _steepness(system)).results:
        return z, powers

    def logarithms(at: Tensor) -> Tensor:
        # Not held to the bounds, past which nothing would seem to depend on a value.
        vector = coordinates.own.expand(*at.shape[:-1], -1).clone()
        vector[..., coordinates.free] = coordinates.unit * at.exp().where(
            coordinates.logarithmic, at
        )
        return evaluate(steepness, vector).abs().log()

    step, goal = 1e-6, math.log(_TYPICAL_EXPONENT / input_size)
    for _ in range(3):  # once is exact if each steepness is a product of parameters
        here = logarithms(z)
        moved = logarithms(z + step * torch.eye(len(z), dtype=z.dtype))
        slopes = ((moved - here) / step).T.round(decimals=4) * coordinates.logarithmic
        usable = slopes.isfinite().all(1) & slopes.any(1)
        if not usable.any():
            break
        z = z + torch.linalg.pinv(slopes[usable]) @ (goal - here[usable])
        powers = slopes[usable].take_along_dim(slopes[usable].abs().argmax(0)[None], 0)[0]
    return z, powers


@lru_cache(maxsize=64)
def _steepness(system: System) -> Function:
    """From the parameters, the slope of each exponent that is a straight line in an input."""
    arguments, slopes = system.dynamics.arguments, []
    varying = {*arguments[STATES], *arguments[INPUTS]}
    for one in ordered((*system.dynamics.results, *system.output.results)):
        if one.op in ("exp", "expm1"):
            exponent = one.args[0]
            while exponent.op == "where":  # a guard against overflow or 0/0 passes it on
                exponent = max(exponent.args[1:], key=lambda arg: arg.value is None)
            for slope in Function(arguments, (exponent,)).jacobian(INPUTS)[0]:
                if slope is not ZERO and varying.isdisjoint(ordered([slope])):
                    slopes.append(slope)
    return Function((arguments[PARAMETERS],), tuple(dict.fromkeys(slopes)))
