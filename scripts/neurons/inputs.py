"""The keys of `identify` and `spike`, checked without torch."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from odesim.errors import InputError, check_number
from odesim.fitting.identification import ClampSettings
from odesim.models.files import load_model, read_declaration
from odesim.models.neurons.membrane import NeuronDeclaration
from odesim.scripts.settings import new_values

if TYPE_CHECKING:
    from odesim.models.neurons import Neuron

_EXAMPLE_4 = {"sigma": 30.0, "input_noise": 1.0}


def read_neuron(name: str) -> NeuronDeclaration:
    if not isinstance(declared := read_declaration(name), NeuronDeclaration):
        raise InputError(f"{declared.name} is no neuron. Use one such as hh, or a neuron's file.")
    return declared


def load_neuron(name: str) -> "Neuron":
    read_neuron(name)
    return cast("Neuron", load_model(name))


def clamp_settings(config: Mapping[str, Any], name: str, **changes: float) -> ClampSettings:
    given = {key: value for key, value in config["clamp"].items() if value is not None}
    return ClampSettings(**{**(_EXAMPLE_4 if name.startswith("cs_") else {}), **given, **changes})


def options_of(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: config[key] for key in ("estimator", "scheme", "discard_ms", "lag_ms")}


def load_cell(neuron: str, opsin: str | None, values: Mapping[str, Any]) -> "Neuron":
    """The cell of `spike`. There, hh is that of Renault et al., whose voltage counts from rest."""
    neuron = "hh_1952" if neuron == "hh" else neuron
    declared = read_neuron(neuron)
    known = declared.parameter_names
    if opsin := opsin or (None if declared.opsin else "chr2_3"):
        if isinstance(scheme := read_declaration(opsin), NeuronDeclaration):
            raise InputError(f"{scheme.name} is no opsin. Give a kinetic scheme, such as chr2_3.")
        known = [*declared.parameters, *(f"opsin.{name}" for name in scheme.parameters)]
    values = new_values(values, "values", declared.name, known)
    check_number("values.C", values.get("C", 1), above=0)
    cell = load_neuron(neuron)
    return (cell.with_opsin(load_model(opsin)) if opsin else cell).with_values(values)
