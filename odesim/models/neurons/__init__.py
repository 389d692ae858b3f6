"""Conductance-based neurons. `odesim.load_model` finds the built-in ones by name."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.models.neurons.neuron import Neuron, add_channel

__all__ = ["Neuron", "add_channel"]

__getattr__, __dir__ = on_first_use(__name__, {"neuron": __all__})
