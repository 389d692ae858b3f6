"""Which parameters, and which products of the others, the data fix."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import combinations, product

import numpy as np
import torch

from odesim.fitting.coordinates import Coordinates
from odesim.recording import Array

Intervals = dict[str, tuple[float, float]]

#: A parameter is identified if its interval stays within this factor of its value, either way.
#: Much further out, the linearisation behind the interval no longer holds.
FACTOR = 2.0
_MOST_COMBINED = 24  # parameters; with more, the search for products would be long and tell little


def sort_out(
    coordinates: Coordinates, half_widths: Callable[[Array], Array], at_bound: Collection[str]
) -> tuple[tuple[str, ...], Intervals, Intervals]:
    """The parameters that are not identified, the intervals of the others, and those of the fixed
    products. `half_widths` gives them for contrasts (rows, coordinates)."""
    names, values = coordinates.names, coordinates.own[coordinates.free]
    z, logarithmic = coordinates.of_values(values), coordinates.logarithmic.numpy()
    widths = half_widths(np.eye(len(names)))
    # A linear coordinate may truly be near zero, so there one of its units is close enough.
    fixed = widths <= np.where(logarithmic, math.log(FACTOR), z.abs().clamp(min=1).numpy())
    ends = coordinates.values(z + torch.from_numpy(np.stack([-widths, widths]))).T.tolist()
    intervals = {
        name: (min(ends[i]), max(ends[i]))
        for i, name in enumerate(names)
        if fixed[i] and name not in at_bound
    }
    products = {}
    for powers, width in _fixed_products(np.flatnonzero(~fixed & logarithmic), widths, half_widths):
        value = float(np.prod(values.numpy() ** powers))
        low, high = sorted([value * math.exp(-width), value * math.exp(width)])
        above, below = ([names[i] for i in np.flatnonzero(powers == p)] for p in (1, -1))
        products[" / ".join([" * ".join(above), *below])] = (low, high)
    return tuple(name for name in names if name not in intervals), intervals, products


def _fixed_products(
    loose: np.ndarray, singly: Array, half_widths: Callable[[Array], Array]
) -> Iterator[tuple[Array, float]]:
    """The powers of products of two or three, simplest and tightest first. None follows from
    those before it."""
    found: list[Array] = []
    for size in (2, 3) if len(loose) <= _MOST_COMBINED else ():
        choices = list(product(combinations(loose, size), product((1, -1), repeat=size - 1)))
        powers = np.zeros((len(choices), len(singly)))
        for row, (places, signs) in zip(powers, choices, strict=True):
            row[list(places)] = (1, *signs)
        widths = half_widths(powers)
        for i in widths.argsort():
            # A product says something only if it is much better known than each of its factors.
            if widths[i] > min(math.log(FACTOR), singly[powers[i] != 0].min() / 3):
                continue
            if np.linalg.matrix_rank([*found, powers[i]]) > len(found):
                found.append(powers[i])
                yield powers[i], float(widths[i])


def statement(identified: Sequence[str], others: Sequence[str], products: Sequence[str]) -> str:
    if not others:
        return "The data identify every free parameter." if identified else "No parameter is free."
    shown = ", ".join(others[:20]) + (f" and {len(others) - 20} more" if others[20:] else "")
    sentence = f"The data cannot identify {shown}."
    if products:
        sentence += f" Of these they do fix {'; '.join(products)}."
    return sentence
