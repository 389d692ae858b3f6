"""Models, rigs and tasks that other packages add, through the entry points `odesim.KIND`."""

from functools import cache
from typing import TYPE_CHECKING, Any

from odesim.errors import InputError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


@cache
def installed(kind: str) -> dict[str, "EntryPoint"]:
    """The "models", "rigs" or "tasks" by name. Listing them runs none of their code."""
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=f"odesim.{kind}")}


def package_of(kind: str, name: str) -> str:
    """The name of the package that adds it."""
    point = installed(kind)[name]
    return point.dist.name if point.dist else point.module


def load(kind: str, name: str, needs: tuple[str, ...] = ()) -> Any:
    """What the entry point names, which must have the attributes that it `needs`."""
    try:
        found = installed(kind)[name].load()
        for attribute in needs:
            getattr(found, attribute)
    except Exception as error:
        raise InputError(
            f'"{name}" of the package {package_of(kind, name)} does not load '
            f"({type(error).__name__}: {error}). Repair that package, or install it again."
        ) from error
    return found
