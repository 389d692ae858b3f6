"""The files that a job's keys name."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from odesim.errors import InputError
from odesim.io.files import find_files
from odesim.models.code import is_code, source_file
from odesim.models.files import model_text, read_declaration
from odesim.models.neurons.membrane import NeuronDeclaration
from odesim.scripts.cli.keys import Key, is_added_rig, lookup
from odesim.scripts.store.run_folder import RunFolder

MODELS = ("MODEL", "MODELS")
PATHS = (*MODELS, "DATA", "FILE", "DIR")


def named_by(
    config: dict[str, Any], keys: Mapping[str, Key], kinds: Collection[str]
) -> dict[str, list[str]]:
    """The inputs that each key of those kinds names, where it is set."""
    values = {name: lookup(config, name) for name, key in keys.items() if key.kind in kinds}
    values.pop("out", None)
    return {name: [v] if isinstance(v, str) else v for name, v in values.items() if v}


def copies_of(models: Iterable[str]) -> dict[str, bytes]:
    """The file of each model that has one, by its path. A neuron's file may name its opsin's file,
    which the copy would not find, so that is written in place."""
    copies = {}
    for model in models:
        if source := source_file(model):
            copies[source] = Path(source).read_bytes()
        elif os.path.isfile(model):
            declared, copies[model] = read_declaration(model), Path(model).read_bytes()
            if isinstance(declared, NeuronDeclaration) and declared.opsin:
                copies[model] = model_text(declared).encode()
    return copies


def check_code_is_typed(
    config: dict[str, Any], keys: Mapping[str, Key], typed: Collection[str]
) -> None:
    """Refuse a model or a rig in Python that only a stored run or a config file names. Those pass
    from hand to hand as data, and opening one must never run code."""
    named = named_by(config, keys, MODELS)
    if is_added_rig(rig := lookup(config, "hardware.rig")):
        named["hardware"] = [rig]
    if preset := lookup(config, "reference.preset.model"):
        named["reference.preset.model"] = [preset]
    for key, names in named.items():
        if key not in typed and (key == "hardware" or any(map(is_code, names))):
            value = names[0] if len(names) == 1 else f"[{','.join(names)}]"
            raise InputError(
                f"{key} is {value}, which runs Python code, and odesim runs only code that you "
                f'name yourself. If you trust it, add "{key.replace(".preset", "")}={value}".'
            )


def check_code_is_unchanged(models: Iterable[str], copies: Mapping[str, str]) -> None:
    """`copies` gives the place of each file's copy in the run that is to go on."""
    for source in filter(None, map(source_file, models)):
        if source in copies and Path(source).read_bytes() != Path(copies[source]).read_bytes():
            raise InputError(
                f"{source} has changed since the run began, and the stored rounds rest on it. "
                f"Restore it from {copies[source]}, or start a new run."
            )


def check_not_replaced(folder: RunFolder, inputs: Mapping[str, list[str]]) -> None:
    """Refuse to let overwrite=true delete what the new run is made from."""
    if not folder.holds_run():
        return
    doomed = [(folder.path / name).resolve() for name in folder.manifest["files"]]
    for key, name in ((key, name) for key, names in inputs.items() for name in names):
        paths = [Path(name)] if os.path.lexists(name) else []
        with suppress(InputError):  # a built-in name, or a mistake that the task will explain
            paths += find_files(name)
        whole = key == "run" and Path(name).resolve() == folder.path.resolve()
        if whole or any(path.resolve().is_relative_to(gone) for path in paths for gone in doomed):
            raise InputError(
                f"overwrite=true would delete what {key}= reads from {folder.path}. Set another "
                "out=."
            )
