"""From inputs to recordings: rigs, real and virtual."""

from odesim.hardware.rig import Protocol, Rig
from odesim.hardware.virtual import VirtualCell

__all__ = ["Protocol", "Rig", "VirtualCell"]
