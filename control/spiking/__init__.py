"""Minimal-time control of a neuron by light (Renault et al.)."""

from odesim.control.spiking.check import Check, check_spike
from odesim.control.spiking.light import Light
from odesim.control.spiking.soonest import Spike, soonest_spike

__all__ = ["Check", "Light", "Spike", "check_spike", "soonest_spike"]
