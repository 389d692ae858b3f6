"""From recordings to models."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.fitting.module import fit
    from odesim.fitting.result import Fit
    from odesim.fitting.settings import FitSettings
    from odesim.fitting.statistics.intervals import Uncertainty, uncertainty
    from odesim.fitting.validation import Validation, validate

__all__ = ["Fit", "FitSettings", "Uncertainty", "Validation", "fit", "uncertainty", "validate"]

_HOMES = {
    "statistics.intervals": ("Uncertainty", "uncertainty"),
    "module": ("fit",),
    "result": ("Fit",),
    "settings": ("FitSettings",),
    "validation": ("Validation", "validate"),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
