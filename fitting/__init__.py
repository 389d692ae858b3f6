"""From recordings to models."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.fitting.fits import fit
    from odesim.fitting.module import FitModule
    from odesim.fitting.optimizers import LevenbergMarquardt
    from odesim.fitting.result import Fit
    from odesim.fitting.settings import FitSettings
    from odesim.fitting.statistics.intervals import Uncertainty, uncertainty
    from odesim.fitting.validation import Validation, validate

__all__ = [
    "Fit",
    "FitModule",
    "FitSettings",
    "LevenbergMarquardt",
    "Uncertainty",
    "Validation",
    "fit",
    "uncertainty",
    "validate",
]

_HOMES = {
    "statistics.intervals": ("Uncertainty", "uncertainty"),
    "fits": ("fit",),
    "module": ("FitModule",),
    "optimizers": ("LevenbergMarquardt",),
    "result": ("Fit",),
    "settings": ("FitSettings",),
    "validation": ("Validation", "validate"),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
