"""Model files of neurons, which are those with the key `channels` or `base`."""

from pathlib import Path
from typing import Any

from odesim.errors import InputError, suggest
from odesim.models.declarations import SchemeDeclaration
from odesim.models.document import Entry, compose
from odesim.models.expression import Expression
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
from odesim.models.neurons.membrane import (
    OPSIN_DEFAULTS,
    VOLTAGE,
    Gate,
    Membrane,
    NeuronDeclaration,
)
from odesim.models.scheme_files import parse_scheme, scheme_document
from odesim.models.sources import BUILT_IN_NEURONS, read_model

MAX_CHANNELS = 32
_KEYS = (
    "name",
    "base",
    "parameters",
    "gates",
    "channels",
    "current",
    "threshold",
    "clamp",
    "opsin",
)
_GATE_FORMS = ({"alpha", "beta"}, {"steady", "tau"}, {"steady"})
_OHMIC = ("g", "E")


def is_neuron(root: Entry) -> bool:
    keys = [key.node.value for key, _ in root.pairs("a model file")]
    return any(key in keys for key in ("channels", "gates", "base"))


def parse_neuron(root: Entry) -> NeuronDeclaration:
    fields = root.fields("a neuron's file", required=(), optional=_KEYS)
    name = model_name(root, fields)
    bare = NeuronDeclaration(name, Membrane({}, {}), OPSIN_DEFAULTS)
    base = _base(fields["base"]) if "base" in fields else bare

    def section(key: str, most: int) -> dict[str, Entry]:
        pairs = limited(fields[key].pairs(key) if key in fields else [], most, key, root)
        seen: list[str] = []
        return {declare(place, f"one of the {key}", seen): entry for place, entry in pairs}

    given = section("parameters", MAX_PARAMETERS)
    parameters = base.parameters | {key: parameter(key, e) for key, e in given.items()}
    membrane = _membrane(
        base.membrane,
        list(parameters),
        section("gates", MAX_STATES),
        section("channels", MAX_CHANNELS),
        fields.get("current"),
    )
    if clash := {VOLTAGE, *membrane.gates} & set(parameters):
        raise root.error(f'"{min(clash)}" is declared twice. Give each thing its own name.')
    for key in ("C", "V0", *(f"{kind}_{each}" for each in membrane.channels for kind in _OHMIC)):
        if key not in parameters:
            raise fields.get("parameters", root).error(f'no parameter is named "{key}". Add it.')
    clamp = fields["clamp"].number("clamp") if "clamp" in fields else None
    for key, value in (("C", parameters["C"].value), ("clamp", clamp)):
        if value is not None and value <= 0:
            raise (given | fields).get(key, root).error(f"{key} is {value:g}. Make it positive.")
    threshold = fields["threshold"].number("threshold") if "threshold" in fields else base.threshold
    opsin = _opsin(fields["opsin"]) if "opsin" in fields else None
    return NeuronDeclaration(name, membrane, parameters, threshold, opsin, clamp)


def neuron_document(neuron: NeuronDeclaration) -> dict[str, Any]:
    """What the neuron's file holds. It names no base, so it stands alone."""
    membrane = neuron.membrane
    document: dict[str, Any] = {
        "name": neuron.name,
        "threshold": neuron.threshold,
        "parameters": {name: written(given) for name, given in neuron.parameters.items()},
        "gates": {
            name: {key: str(tree) for key, tree in gate.formulas}
            | ({"instant": True} if gate.instant and len(gate.formulas) > 1 else {})
            for name, gate in membrane.gates.items()
        },
        "channels": {name: str(tree) for name, tree in membrane.channels.items()},
    }
    if membrane.current:
        document["current"] = str(membrane.current)
    if neuron.clamp:
        document["clamp"] = neuron.clamp
    if neuron.opsin:
        document["opsin"] = scheme_document(neuron.opsin)
    return document


def _base(entry: Entry) -> NeuronDeclaration:
    if (name := entry.text("base")) not in BUILT_IN_NEURONS:
        remedy = suggest(name, BUILT_IN_NEURONS)
        raise entry.error(f'base "{name[:40]}" is no built-in neuron. {remedy}')
    return parse_neuron(compose(read_model(name), name))


def _opsin(entry: Entry) -> SchemeDeclaration:
    """A scheme written in place, a built-in one, or a file beside this one."""
    root = entry
    if not entry.is_mapping:
        name = entry.text("opsin")
        root = compose(read_model(name, Path(entry.source).parent), name)
    if is_neuron(root):
        raise entry.error("the opsin is a neuron. Give a kinetic scheme, such as chr2_3.")
    return parse_scheme(root)


def _membrane(
    base: Membrane,
    parameters: list[str],
    gates: dict[str, Entry],
    channels: dict[str, Entry],
    current: Entry | None,
) -> Membrane:
    declared = [VOLTAGE, *parameters, *base.gates, *gates]
    merged = dict(base.gates) | {name: _gate(name, e, declared) for name, e in gates.items()}
    for name, gate in merged.items():
        used = {each for _, tree in gate.formulas for each in tree.names() if each in merged}
        if used and not (gate.instant and not any(merged[each].instant for each in used)):
            message = (
                f"gate {name} uses another gate. Only an instant gate may, and only a slow one."
            )
            raise gates[name].error(message) if name in gates else InputError(message)
    if "opsin" in channels:
        raise channels["opsin"].error('"opsin" is kept for the opsin. Rename the channel.')
    opens = {name: formula(e, f"channel {name}", declared) for name, e in channels.items()}
    extra = formula(current, "current", declared) if current else base.current
    return Membrane(merged, dict(base.channels) | opens, extra)


def _gate(name: str, entry: Entry, declared: list[str]) -> Gate:
    fields = entry.fields(f"gate {name}", (), ("alpha", "beta", "steady", "tau", "instant"))
    instant = "instant" in fields and fields.pop("instant").flag(f"instant of {name}")
    if set(fields) not in _GATE_FORMS:
        raise entry.error(f"gate {name} is incomplete. Give alpha and beta, or steady and tau.")
    formulas: list[tuple[str, Expression]] = [
        (key, formula(fields[key], f"{key} of {name}", declared)) for key in sorted(fields)
    ]
    return Gate(tuple(formulas), instant or len(formulas) == 1)
