"""`hardware=virtual`: the reference model, with measurement noise."""

from collections.abc import Mapping
from typing import Any

from odesim.errors import check_number
from odesim.hardware import VirtualCell
from odesim.models.base import Model
from odesim.models.files import load_model
from odesim.scripts.rigs import Bench, make_protocol


def prepare(config: Mapping[str, Any]) -> Bench:
    cell = make_cell(config)

    def connect(recorded: int) -> VirtualCell:
        cell.recorded = recorded
        return cell

    return Bench(connect, cell.protocol, f"virtual, {cell.model.name}", virtual=True)


def make_cell(config: Mapping[str, Any]) -> VirtualCell:
    reference = config["reference"]
    for key in ("noise", "noise_tau_ms", "channel_noise"):
        check_number(f"reference.{key}", reference[key], at_least=0)
    return VirtualCell(
        load_reference(reference),
        reference["noise"],
        config["seed"],
        noise_tau_ms=reference["noise_tau_ms"],
        channel_noise=reference["channel_noise"],
        protocol=make_protocol(config),
        method=reference["method"],
        unit="" if reference["model"] else reference["preset"].get("unit", ""),
    )


def load_reference(reference: Mapping[str, Any]) -> Model:
    """The model of the keys `reference.*`."""
    for name, value in reference["values"].items():
        check_number(f"reference.values.{name}", value)
    if reference["model"] is not None:
        return load_model(reference["model"]).with_values(reference["values"])
    preset = reference["preset"]
    printed = preset["printed"] if reference["as_printed"] else {}
    return load_model(preset["model"]).with_values(preset["values"] | printed | reference["values"])
