"""Model predictive control of a neuron's voltage, on a forecaster."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.control.mpc.controller import Controller
    from odesim.control.mpc.settings import MPCSettings

__all__ = ["Controller", "MPCSettings"]

_HOMES = {"controller": ("Controller",), "settings": ("MPCSettings",)}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
