"""`hardware=virtual`: the reference model, with measurement noise."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from odesim import hardware
from odesim.errors import check_choice, check_number
from odesim.models.files import load_model, read_declaration
from odesim.scripts.rigs import Bench, make_protocol
from odesim.scripts.settings import new_values
from odesim.solver_names import METHODS

if TYPE_CHECKING:
    from odesim.hardware import VirtualCell
    from odesim.models.base import Model


def prepare(config: Mapping[str, Any]) -> Bench:
    cell = make_cell(config)

    def connect(recorded: int) -> "VirtualCell":
        cell.recorded = recorded
        return cell

    return Bench(connect, cell.protocol, f"virtual, {cell.model.name}", virtual=True)


def check_cell(config: Mapping[str, Any]) -> str:
    """Check the keys of `make_cell` without torch. Returns the name of the cell's model."""
    reference = config["reference"]
    for key in ("noise", "noise_tau_ms", "channel_noise"):
        check_number(f"reference.{key}", reference[key], at_least=0)
    check_choice("reference.method", reference["method"], METHODS)
    make_protocol(config)
    return read_declaration(_model_and_values(reference)[0]).name


def make_cell(config: Mapping[str, Any]) -> "VirtualCell":
    check_cell(config)
    reference = config["reference"]
    return hardware.VirtualCell(
        load_reference(reference),
        reference["noise"],
        config["seed"],
        noise_tau_ms=reference["noise_tau_ms"],
        channel_noise=reference["channel_noise"],
        protocol=make_protocol(config),
        method=reference["method"],
        unit="" if reference["model"] else reference["preset"].get("unit", ""),
    )


def load_reference(reference: Mapping[str, Any]) -> "Model":
    """The model of the keys `reference.*`."""
    model, values = _model_and_values(reference)
    return load_model(model).with_values(values)


def _model_and_values(reference: Mapping[str, Any]) -> tuple[str, dict[str, float]]:
    model, values = reference["model"], {}
    if model is None:
        preset = reference["preset"]
        model, values = preset["model"], preset["values"]
        values = values | (preset["printed"] if reference["as_printed"] else {})
    declared = read_declaration(model)
    known = declared.name, declared.parameter_names
    return model, values | new_values(reference["values"], "reference.values", *known)
