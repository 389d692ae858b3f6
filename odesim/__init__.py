"""Models, solvers, stimuli and recordings: the core that the other packages stand on."""

from pathlib import Path
from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.errors import InputError, SolverError
    from odesim.io import (
        ReadSettings,
        read_recordings,
        read_stimulus,
        write_recording,
        write_stimulus,
    )
    from odesim.models.base import Model
    from odesim.models.files import load_model, save_model
    from odesim.models.functions import linoid, power
    from odesim.recording import Amplifier, Channel, Recording, SignalLabel, Stimulus
    from odesim.solvers import simulate

__version__ = "0.1.0"
__all__ = [
    "Amplifier",
    "Channel",
    "InputError",
    "Model",
    "ReadSettings",
    "Recording",
    "SignalLabel",
    "SolverError",
    "Stimulus",
    "linoid",
    "load_model",
    "power",
    "read_recordings",
    "read_stimulus",
    "save_model",
    "simulate",
    "write_recording",
    "write_stimulus",
]

_HOMES = {
    "errors": ("InputError", "SolverError"),
    "io": ("ReadSettings", "read_recordings", "read_stimulus", "write_recording", "write_stimulus"),
    "models.base": ("Model",),
    "models.files": ("load_model", "save_model"),
    "models.functions": ("linoid", "power"),
    "recording": ("Amplifier", "Channel", "Recording", "SignalLabel", "Stimulus"),
    "solvers": ("simulate",),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES, ("control", "export", "fitting", "hardware"))

# In a checkout the other packages lie beside this folder, not inside it.
_CHECKOUT = Path(__file__).parent.parent
if not (Path(__file__).parent / "fitting").is_dir() and (_CHECKOUT / "fitting").is_dir():
    __path__.append(str(_CHECKOUT))
