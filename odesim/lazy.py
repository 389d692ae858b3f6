"""Lets a package name its public parts without importing them.

Torch and Lightning take seconds to load, and help and mistakes should not wait for that.
"""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def on_first_use(
    package: str, homes: Mapping[str, Sequence[str]], subpackages: Sequence[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's `__getattr__` and `__dir__`.

    The first finds each name in the submodule that `homes` lists it under. The second shows `dir`
    and tab completion those names and the subpackages, without the module's own imports.
    """

    def find(name: str) -> Any:
        if name in subpackages:
            return import_module(f"{package}.{name}")
        for home, names in homes.items():
            if name in names:
                value = getattr(import_module(f"{package}.{home}"), name)
                setattr(import_module(package), name, value)
                return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    def listed() -> list[str]:
        own = vars(import_module(package))
        return [*own["__all__"], *subpackages, *(name for name in own if name.startswith("__"))]

    return find, listed
