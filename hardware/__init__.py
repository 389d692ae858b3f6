"""From inputs to recordings: rigs, real and virtual."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.hardware.client import Client
    from odesim.hardware.nidaq.rig import NidaqRig
    from odesim.hardware.nidaq.settings import NidaqSettings
    from odesim.hardware.rig import Protocol, Repetition, Rig, RigError
    from odesim.hardware.simulated.device import SimulatedDevice
    from odesim.hardware.virtual.artefacts import Artefacts
    from odesim.hardware.virtual.cell import VirtualCell

__all__ = [
    "Artefacts",
    "Client",
    "NidaqRig",
    "NidaqSettings",
    "Protocol",
    "Repetition",
    "Rig",
    "RigError",
    "SimulatedDevice",
    "VirtualCell",
]

# An LED that a crash left on must not wait for torch to load.
_HOMES = {
    "client": ("Client",),
    "nidaq.rig": ("NidaqRig",),
    "nidaq.settings": ("NidaqSettings",),
    "rig": ("Protocol", "Repetition", "Rig", "RigError"),
    "simulated.device": ("SimulatedDevice",),
    "virtual.artefacts": ("Artefacts",),
    "virtual.cell": ("VirtualCell",),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
