"""Finds the text of a model: a built-in one by name, or a user's by path."""

import os
from pathlib import Path

from odesim.errors import InputError, suggest
from odesim.models.document import decode

MAX_BYTES = 200_000

_BUILT_IN = Path(__file__).parent / "builtin"


def _built_in() -> dict[str, Path]:
    folders = (_BUILT_IN, _BUILT_IN.with_name("neurons") / "builtin")
    return {path.stem: path for folder in folders for path in folder.glob("*.yaml")}


def built_in_models() -> list[str]:
    return sorted(_built_in())


def read_model(model: str | os.PathLike[str], folder: Path = Path()) -> str:
    """The text of a built-in model, or of a file whose path counts from `folder`."""
    names = built_in_models()
    path = _built_in()[str(model)] if model in names else folder / Path(model).expanduser()
    if not os.path.isfile(path):
        raise InputError(
            f'"{model}" is neither a built-in model nor a model file. {suggest(model, names)}'
        )
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its access.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES // 1000} kB. Check that it is a model file.")
    return decode(raw, str(path))
