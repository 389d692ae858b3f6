"""Identification of a neuron's channels under feedback (Burghi et al.)."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.fitting.identification.experiment import clamp_experiment
    from odesim.fitting.identification.inverse import Identification, identify
    from odesim.fitting.identification.settings import ClampSettings

__all__ = [
    "ClampSettings",
    "Identification",
    "clamp_experiment",
    "identify",
]

_HOMES = {
    "experiment": ("clamp_experiment",),
    "inverse": ("Identification", "identify"),
    "settings": ("ClampSettings",),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
