"""From models to inputs: stimulus design, and the loop with its verdict."""

from typing import TYPE_CHECKING

from odesim.lazy import on_first_use

if TYPE_CHECKING:
    from odesim.control.design.optimise import Design, design_stimulus, separation
    from odesim.control.design.space import DesignSettings, StimulusSpace
    from odesim.control.discrimination.comparison import Comparison, compare
    from odesim.control.discrimination.loop import Discrimination
    from odesim.control.discrimination.rounds import Round, Verdict
    from odesim.control.discrimination.rules import EvidenceRule, ThresholdRule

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
    "discrimination.comparison": ("Comparison", "compare"),
    "design.optimise": ("Design", "design_stimulus", "separation"),
    "discrimination.loop": ("Discrimination",),
    "discrimination.rounds": ("Round", "Verdict"),
    "discrimination.rules": ("EvidenceRule", "ThresholdRule"),
    "design.space": ("DesignSettings", "StimulusSpace"),
}
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
