"""From recordings to models."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.fitting.module import fit
    from odesim.fitting.result import Fit
    from odesim.fitting.settings import FitSettings
    from odesim.fitting.statistics.intervals import Uncertainty, uncertainty

__all__ = ["Fit", "FitSettings", "Uncertainty", "fit", "uncertainty"]

_HOMES = {
    "statistics.intervals": ("Uncertainty", "uncertainty"),
    "module": ("fit",),
    "result": ("Fit",),
    "settings": ("FitSettings",),
}
__getattr__ = on_first_use(__name__, _HOMES)
