"""Results in the formats of other tools: Clampex, NWB and NEURON."""

from odesim.export.atf import write_atf
from odesim.export.nmodl import write_nmodl
from odesim.export.nwb import write_nwb

__all__ = ["write_atf", "write_nmodl", "write_nwb"]
