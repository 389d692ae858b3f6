"""Finds the text of a model: a built-in one by name, or a user's by path."""

import os
from pathlib import Path

from odesim.errors import InputError, suggest
from odesim.models.document import decode
from odesim.plugins import installed

MAX_BYTES = 200_000

_HERE = Path(__file__).parent
BUILT_IN_NEURONS = {path.stem: path for path in sorted(_HERE.glob("neurons/builtin/*.yaml"))}
BUILT_IN = {path.stem: path for path in _HERE.glob("builtin/*.yaml")} | BUILT_IN_NEURONS


def read_model(model: str | os.PathLike[str], folder: Path = Path()) -> str:
    """The text of a built-in model, or of a file whose path counts from `folder`."""
    names = sorted(BUILT_IN)
    path = BUILT_IN[str(model)] if model in names else folder / os.path.expanduser(model)
    if path.suffix == ".py":
        raise InputError(f"{model} is Python code. Name the model in it, as {model}:MyModel.")
    if not os.path.isfile(path):
        raise InputError(
            f'"{model}" is neither a built-in model nor a model file. '
            + suggest(model, [*names, *installed("models")])
        )
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its access.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 1000} kB. Check that it is a model file.")
    return decode(raw, str(path))
