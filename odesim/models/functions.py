"""Rate functions whose plain formulas break at a point that experiments visit."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

# Past this exponent a gate is fully open or shut, and its square still fits in a float64.
_LARGEST_EXPONENT = 300.0
# The base whose slope stands in for the infinite slope of a root at zero.
_NEAR_ZERO = 1e-12
#: A rate, or an input, that no recording can tell from zero.
NEGLIGIBLE = 1e-30
# Below this, a formula that would cancel is taken from its series.
_SMALL = 0.1

Formula = TypeVar("Formula", bound=Callable[..., Tensor])
#: Functions that choose between branches which meet, so that no solver need look for a jump.
CONTINUOUS: set[Callable[..., Tensor]] = set()


def _continuous(formula: Formula) -> Formula:
    """Show the function to the tracer as one call, as Torch does with its own."""
    CONTINUOUS.add(formula)

    @wraps(formula)
    def shown(*args: Any, **kwargs: Any) -> Tensor:
        if has_torch_function(tensors := [a for a in args if isinstance(a, Tensor)]):
            return handle_torch_function(formula, tensors, *args, **kwargs)
        return formula(*args, **kwargs)

    return cast(Formula, shown)


def bounded_exp(x: Tensor) -> Tensor:
    """e^x that levels off instead of overflowing, so that 1 / (1 + e^x) keeps a gradient."""
    return torch.exp(x.clamp(max=_LARGEST_EXPONENT))


@_continuous
def linoid(x: Tensor) -> Tensor:
    """x / (1 − e^(−x)), with the right value and gradient at x = 0."""
    small = x.abs() < 1e-2
    away = torch.where(small, 1.0, x)
    square = x * x
    series = 1 + x / 2 + square * (1 / 12 - square / 720)
    return torch.where(small, series, -away / torch.expm1((-away).clamp(max=_LARGEST_EXPONENT)))


@_continuous
def power(base: Tensor, exponent: Tensor | float) -> Tensor:
    """base ** exponent, with finite gradients at base = 0, as a Hill function needs in the dark."""
    at_zero = (base == 0) & (exponent > 0)
    plain = torch.where(at_zero, _NEAR_ZERO, base) ** exponent
    # At zero this is the tangent of `plain`, moved down to pass through the origin.
    return torch.where(at_zero, base * exponent * plain / _NEAR_ZERO, plain)


@_continuous
def nonzero(x: Tensor) -> Tensor:
    """x, moved off zero by a negligible amount."""
    return torch.where(x == 0, x + NEGLIGIBLE, x)


@_continuous
def by_size(x: Tensor, series: Tensor, plain: Tensor) -> Tensor:
    """One of two forms of a function: its series where x is small, and else its plain formula."""
    return torch.where(x.abs() < _SMALL, series, plain)


def away_from_zero(x: Tensor) -> Tensor:
    """x wherever `by_size` takes the plain formula. Elsewhere that gets a harmless 1."""
    return by_size(x, torch.ones_like(x), x)
