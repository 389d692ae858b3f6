"""The unit of a model's input, and data that come in another."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from odesim.errors import InputError
from odesim.io.units import conversion, dimension
from odesim.models.algebra import factors, subtrees
from odesim.models.declarations import Parameter
from odesim.models.expression import Expression
from odesim.recording import Recording, SignalLabel, Stimulus

if TYPE_CHECKING:
    from odesim.models.base import Model

#: No membrane holds this many volts, so a potential or a slope factor above it is in mV.
MOST_VOLTS = 1.0
_POTENTIAL = re.compile(r"(?i)v|v_?(m|mem|cmd|h|hold)|e_?m|voltage|potential|command")


def implied_unit(
    name: str, formulas: Iterable[Expression], parameters: Mapping[str, Parameter]
) -> str:
    """The unit is mV if the input is named as a potential, and meets a constant that can only be in
    mV, as in V + 55 or exp(V / 30). Otherwise there is none, and a fit gives the parameters any."""
    driver = Expression("name", (name,))

    def size(tree: Expression) -> float | None:
        if tree.op == "name" and (given := parameters.get(tree.args[0])) and given.fixed:
            return abs(given.value)
        if tree.op == "negate":
            return size(tree.args[0])
        return abs(tree.args[0]) if tree.op == "number" else None

    def is_in_millivolts(tree: Expression) -> bool:
        if tree.op in ("+", "-") and driver in tree.args:
            return any((size(arg) or 0) > MOST_VOLTS for arg in tree.args)
        if tree.op != "exp":
            return False
        terms = factors(tree.args[0])
        sizes = [(size(term), power) for term, power in terms if term != driver]
        slope = 1.0
        for value, power in sizes:
            slope *= value**power if value else float("inf")
        return (driver, 1) in terms and slope < 1 / MOST_VOLTS

    parts = (part for formula in formulas for part in subtrees(formula))
    return "mV" if _POTENTIAL.fullmatch(name) and any(map(is_in_millivolts, parts)) else ""


def input_scale(model: "Model", label: SignalLabel) -> float:
    """The factor from a signal's unit to the model's. It is 1 unless both are stated.

    Raises:
        InputError: If the two units measure different things.
    """
    if not (model.input_unit and label.unit):
        return 1.0
    if (scale := conversion(label.unit, model.input_unit)) is not None:
        return scale
    if dimension(label.unit) is None:  # such as "a.u.", which says nothing against the model's
        return 1.0
    raise InputError(
        f"{model.name} takes its input in {model.input_unit}, but {label.name} is in {label.unit}. "
        "Choose another signal with read.input=, calibrate it, or correct the model's input_unit."
    )


def common_scale(models: Sequence["Model"], label: SignalLabel) -> float:
    """`input_scale` for models that are to share one stimulus, and so must agree on it."""
    if len(scales := {input_scale(model, label) for model in models}) > 1:
        raise InputError(
            f"The candidates take their input in different units, so they cannot share a stimulus "
            f"in {label.unit}. Give each the same input_unit."
        )
    return scales.pop()


def stimulus_for(model: "Model", stimulus: Stimulus) -> Stimulus:
    """The stimulus in the unit of the model's input."""
    if (scale := input_scale(model, stimulus.channel)) == 1:
        return stimulus
    label = replace(stimulus.channel, unit=model.input_unit)
    return replace(stimulus, input=scale * stimulus.input, channel=label)


def recordings_for(model: "Model", recordings: Sequence[Recording]) -> list[Recording]:
    """The recordings, with their stimuli in the unit of the model's input."""
    pairs = ((recording, stimulus_for(model, recording.stimulus)) for recording in recordings)
    return [r if stimulus is r.stimulus else replace(r, stimulus=stimulus) for r, stimulus in pairs]


def unit_notes(model: "Model", recordings: Sequence[Recording]) -> list[str]:
    """A note for a model that looks voltage-gated, states no unit, and gets data in volts."""
    in_volts = any(conversion(r.stimulus.channel.unit, "V") == 1 for r in recordings)
    if model.input_unit or not in_volts or not any(map(_POTENTIAL.fullmatch, model.inputs)):
        return []
    return [
        f"The input is in V, and {model.name} states no unit, so its values and bounds are taken "
        "to be for V. If its formulas are for mV, give it the input_unit mV."
    ]
