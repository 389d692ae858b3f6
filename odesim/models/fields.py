"""The entries that the files of schemes and of neurons have in common."""

import re
from pathlib import Path
from typing import Any

from odesim.errors import InputError, suggest
from odesim.models.declarations import Parameter
from odesim.models.document import Entry
from odesim.models.expression import Expression, parse

MAX_STATES = 64
MAX_PARAMETERS = 256

# A model's name becomes a file's name in the run folder.
MODEL_NAME = re.compile(r'[^\x00-\x1f/\\:*?"<>|.][^\x00-\x1f/\\:*?"<>|]{0,99}')


def model_name(root: Entry, fields: dict[str, Entry]) -> str:
    name = fields["name"].text("name") if "name" in fields else Path(root.source).stem
    if not MODEL_NAME.fullmatch(name):
        raise fields.get("name", root).error(
            'the name must do as a file name. Use up to 100 characters, without / \\ : * ? " < > |.'
        )
    return name


def limited(items: list[Any], most: int, what: str, place: Entry) -> list[Any]:
    if len(items) > most:
        raise place.error(f"the model has {len(items)} {what}. Keep to {most}.")
    return items


def declare(entry: Entry, what: str, declared: list[str]) -> str:
    name = entry.name(what)
    if name in declared:
        raise entry.error(f'"{name}" is declared twice. Give each thing its own name.')
    declared.append(name)
    return name


def parameter(name: str, entry: Entry) -> Parameter:
    if not entry.is_mapping:
        return Parameter(entry.number(name))
    fields = entry.fields(f"parameter {name}", required=("value",), optional=("bounds", "fixed"))
    value = fields["value"].number(name)
    fixed = "fixed" in fields and fields["fixed"].flag(f"fixed of {name}")
    if "bounds" not in fields:
        return Parameter(value, fixed=fixed)
    what = f"a bound of {name}"
    bounds = [bound.number(what, finite=False) for bound in fields["bounds"].sequence(what)]
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise entry.error(f"the bounds of {name} are no range. Write [low, high], with low < high.")
    if not bounds[0] <= value <= bounds[1]:
        raise entry.error(f"{name} is {value:g}, outside its bounds. Move it, or widen them.")
    return Parameter(value, (bounds[0], bounds[1]), fixed)


def written(given: Parameter) -> float | dict[str, Any]:
    """The inverse of `parameter`."""
    settings = {"bounds": given.bounds and list(map(float, given.bounds)), "fixed": given.fixed}
    settings = {key: value for key, value in settings.items() if value}
    return {"value": float(given.value), **settings} if settings else float(given.value)


def formula(entry: Entry, what: str, declared: list[str]) -> Expression:
    text = entry.text(what)
    try:
        tree = parse(text)
    except InputError as error:
        raise entry.error(f"in {what}, {error}") from None
    for name in tree.names():
        if name not in declared:
            raise entry.error(
                f'{what} uses "{name[:40]}", which is not declared. {suggest(name, declared)}'
            )
    return tree
