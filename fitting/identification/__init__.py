"""Identification of a neuron's channels under feedback (Burghi et al.)."""

from odesim.fitting.identification.contraction import Contraction, check_contraction, gain_bound
from odesim.fitting.identification.experiment import ClampSettings, clamp_experiment
from odesim.fitting.identification.inverse import Identification, identify

__all__ = [
    "ClampSettings",
    "Contraction",
    "Identification",
    "check_contraction",
    "clamp_experiment",
    "gain_bound",
    "identify",
]
