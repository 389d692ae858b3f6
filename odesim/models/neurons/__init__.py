"""Conductance-based neurons. `odesim.load_model` finds the built-in ones by name."""

import copy
from collections.abc import Callable
from functools import partial

from odesim.models.base import Model
from odesim.models.neurons.files import BUILT_IN, add_channel, built_in
from odesim.models.neurons.neuron import Neuron

__all__ = ["NEURONS", "Neuron", "add_channel"]


def _fresh(name: str) -> Neuron:
    return copy.deepcopy(built_in(name))


NEURONS: dict[str, Callable[[], Model]] = {name: partial(_fresh, name) for name in BUILT_IN}
