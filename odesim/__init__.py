"""Models, solvers, stimuli and recordings: the core that the other rooms stand on."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from odesim.errors import InputError, SolverError
    from odesim.io import read_recordings, read_stimulus, write_recording, write_stimulus
    from odesim.models.base import Model
    from odesim.models.files import load_model, save_model
    from odesim.models.functions import linoid, power
    from odesim.recording import Channel, Recording, Stimulus
    from odesim.solvers import simulate

__version__ = "0.1.0"
__all__ = [
    "Channel",
    "InputError",
    "Model",
    "Recording",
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

# Names load on first use, so that help and mistakes need not wait for torch.
_HOMES = {
    "errors": ("InputError", "SolverError"),
    "io": ("read_recordings", "read_stimulus", "write_recording", "write_stimulus"),
    "models.base": ("Model",),
    "models.files": ("load_model", "save_model"),
    "models.functions": ("linoid", "power"),
    "recording": ("Channel", "Recording", "Stimulus"),
    "solvers": ("simulate",),
}

# In a checkout the other rooms lie beside this folder, not inside it.
_CHECKOUT = Path(__file__).parent.parent
if not (Path(__file__).parent / "fitting").is_dir() and (_CHECKOUT / "fitting").is_dir():
    __path__.append(str(_CHECKOUT))


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"odesim.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'odesim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
