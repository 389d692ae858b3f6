"""`hardware=virtual`: the reference model, with noise and the faults of a rig."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from odesim import hardware
from odesim.errors import InputError, check_choice, check_number
from odesim.hardware.virtual.artefacts import PRESETS, Artefacts
from odesim.models.files import load_model, read_declaration
from odesim.scripts.loops.replicates import batch_solver
from odesim.scripts.rigs import Bench, make_protocol
from odesim.scripts.settings import named_as_typed, new_values
from odesim.scripts.store.run_folder import RunFolder
from odesim.solver_names import METHODS

if TYPE_CHECKING:
    from odesim.hardware import VirtualCell
    from odesim.models.base import Model


def prepare(config: Mapping[str, Any]) -> Bench:
    cell = make_cell(config)

    def connect(recorded: int) -> "VirtualCell":
        numbers = range(1, recorded + 1)
        cell.resume(RunFolder(config["out"]).read_recording(n).stimulus for n in numbers)
        return cell

    return Bench(connect, cell.protocol, f"virtual, {cell.model.name}", virtual=True)


def check_cell(config: Mapping[str, Any]) -> str:
    """Check the keys of `make_cell` without torch. Returns the name of the cell's model."""
    reference = config["reference"]
    for key in ("noise", "noise_tau_ms", "channel_noise"):
        check_number(f"reference.{key}", reference[key], at_least=0)
    check_choice("reference.method", reference["method"], METHODS)
    make_protocol(config)
    if make_artefacts(config):
        _check_task_takes_artefacts(config)
    return read_declaration(_model_and_values(reference)[0]).name


def _check_task_takes_artefacts(config: Mapping[str, Any]) -> None:
    remedy = "Leave out reference.artefacts and the keys of its faults"
    if config.get("show") == "quantiles":
        raise InputError(f"show=quantiles draws its sweeps from an ideal cell. {remedy}.")
    # Only the tasks that run many loops have a device.
    if "device" in config and batch_solver(config):
        raise InputError(
            f"These loops would run as one batch, whose cells are ideal. {remedy}, or use "
            "device=cpu fit.optimizer=lm fit.solver=auto."
        )


def make_artefacts(config: Mapping[str, Any]) -> Artefacts:
    """The preset that `reference.artefacts` names, with each fault that has its own key set."""
    reference = config["reference"]
    check_choice("reference.artefacts", name := reference.get("artefacts", "none"), PRESETS)
    keys = (field.name for field in fields(Artefacts))
    given = {key: reference[key] for key in keys if reference.get(key) is not None}
    if given.get("memory") is False:  # the preset's recovery goes with its memory
        given.setdefault("recovery_ms", None)
    with named_as_typed(config, "reference"):
        return replace(PRESETS[name], **given)


def make_cell(config: Mapping[str, Any]) -> "VirtualCell":
    """The virtual cell of the keys `reference.*`."""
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
        artefacts=make_artefacts(config),
        resting_input=config.get("stimulus", {}).get("rest"),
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
