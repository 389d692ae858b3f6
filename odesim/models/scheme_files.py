"""The model file of a kinetic scheme."""

import re
from typing import Any

from odesim.errors import suggest
from odesim.models.declarations import STEADY, Kinetics, SchemeDeclaration, Transition
from odesim.models.document import Entry
from odesim.models.fields import (
    MAX_PARAMETERS,
    MAX_STATES,
    declare,
    formula,
    limited,
    model_name,
    parameter,
    written,
)
from odesim.models.units import implied_unit

MAX_TRANSITIONS = 512


def parse_scheme(root: Entry) -> SchemeDeclaration:
    fields = root.fields(
        "a model file",
        required=("states", "start", "transitions", "output"),
        optional=("name", "input", "input_unit", "parameters"),
    )
    name = model_name(root, fields)
    the_input = fields["input"].name("the input") if "input" in fields else "u"
    declared = [the_input]
    states = [
        declare(entry, "a state", declared)
        for entry in limited(fields["states"].sequence("states"), MAX_STATES, "states", root)
    ]
    pairs = fields["parameters"].pairs("parameters") if "parameters" in fields else []
    parameters = {
        declare(key, "a parameter", declared): parameter(key.text("a parameter"), entry)
        for key, entry in limited(pairs, MAX_PARAMETERS, "parameters", root)
    }
    start = fields["start"].text("start")
    if start not in (starts := [*states, STEADY]):
        raise fields["start"].error(f'start "{start[:40]}" is no state. {suggest(start, starts)}')
    transitions = _transitions(fields["transitions"], states, declared, start not in states)
    output = formula(fields["output"], "output", declared)
    negative = frozenset(key for key, given in parameters.items() if given.value < 0)
    if "input_unit" in fields:
        unit = fields["input_unit"].text("input_unit")
    else:
        formulas = (*(transition.rate for transition in transitions), output)
        unit = implied_unit(the_input, formulas, parameters)
    kinetics = Kinetics(the_input, tuple(states), start, transitions, output, negative, unit)
    return SchemeDeclaration(name, kinetics, parameters)


def scheme_document(model: SchemeDeclaration) -> dict[str, Any]:
    """What the scheme's file holds."""
    parameters = {name: written(given) for name, given in model.parameters.items()}
    kinetics = model.kinetics
    return {
        "name": model.name,
        "input": kinetics.input,
        **({"input_unit": kinetics.unit} if kinetics.unit else {}),
        "states": list(kinetics.states),
        "start": kinetics.start,
        "parameters": parameters,
        "transitions": {f"{t.source} -> {t.target}": str(t.rate) for t in kinetics.transitions},
        "output": str(kinetics.output),
    }


def _transitions(
    entry: Entry, states: list[str], declared: list[str], steady: bool
) -> tuple[Transition, ...]:
    found: dict[tuple[str, ...], Transition] = {}
    for key, value in limited(entry.pairs("transitions"), MAX_TRANSITIONS, "transitions", entry):
        label = key.text("a transition")[:80]
        ends = tuple(end.strip() for end in re.split("->|→", key.text("a transition")))
        if len(ends) != 2 or ends[0] == ends[1] or "<" in label:
            raise key.error(f'"{label}" is no transition. Write "A -> B", one line for each way.')
        for end in ends:
            if end not in states:
                raise key.error(f'"{end[:40]}" in {label} is no state. {suggest(end, states)}')
        if ends in found:
            raise key.error(f"{label} is listed twice. Add its two rates in one line.")
        rate = formula(value, label, declared)
        if steady and set(rate.names()) & set(states):
            raise key.error(
                f"the rate of {label} uses a state, so no steady start is known. Start in a state."
            )
        found[ends] = Transition(ends[0], ends[1], rate)
    if not found:
        raise entry.error('the model has no transitions. Add lines such as "C -> O: k * u".')
    return tuple(found.values())
