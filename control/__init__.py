"""From models to inputs: stimulus design, and the loop with its verdict."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.control.comparison import Comparison, compare
    from odesim.control.design import Design, design_stimulus, separation
    from odesim.control.loop import Discrimination
    from odesim.control.rounds import Round, Verdict
    from odesim.control.rules import EvidenceRule, ThresholdRule
    from odesim.control.space import DesignSettings, StimulusSpace

__all__ = [
    "Comparison",
    "Design",
    "DesignSettings",
    "Discrimination",
    "EvidenceRule",
    "Round",
    "StimulusSpace",
    "ThresholdRule",
    "Verdict",
    "compare",
    "design_stimulus",
    "separation",
]

_HOMES = {
    "comparison": ("Comparison", "compare"),
    "design": ("Design", "design_stimulus", "separation"),
    "loop": ("Discrimination",),
    "rounds": ("Round", "Verdict"),
    "rules": ("EvidenceRule", "ThresholdRule"),
    "space": ("DesignSettings", "StimulusSpace"),
}
__getattr__ = on_first_use(__name__, _HOMES)
