"""Minimal-time control of a neuron by light (Renault et al.)."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.control.spiking.check import Check, check_spike
    from odesim.control.spiking.light import Light
    from odesim.control.spiking.soonest import Spike, soonest_spike

__all__ = ["Check", "Light", "Spike", "check_spike", "soonest_spike"]

_HOMES = {
    "check": ("Check", "check_spike"),
    "light": ("Light",),
    "soonest": ("Spike", "soonest_spike"),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
