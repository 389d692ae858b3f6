"""The files that a job's keys name."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from odesim.errors import InputError
from odesim.io.files import find_files
from odesim.models.files import model_text, read_declaration
from odesim.models.neurons.membrane import NeuronDeclaration
from odesim.scripts.cli.keys import Key, lookup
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


def copy_of(model: str) -> bytes:
    """A model file as it is, unless it may name its opsin's file, which the copy would not find."""
    declared = read_declaration(model)
    if isinstance(declared, NeuronDeclaration) and declared.opsin:
        return model_text(declared).encode()
    return Path(model).read_bytes()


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
