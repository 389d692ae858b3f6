"""How a dataclass declares keys, and becomes a config that Hydra can compose."""

import copy
import dataclasses
from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin, get_type_hints

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, BooleanNode, FloatNode, IntegerNode, OmegaConf, StringNode

#: The default of a key that the user must give.
REQUIRED: Any = MISSING

# The command line takes these as they are typed, where Hydra would parse commas and brackets.
Text = Annotated[str, "TEXT"]
File = Annotated[str, "FILE"]
Folder = Annotated[str, "DIR"]
Data = Annotated[str | list[str], "DATA"]
#: A model's file is copied into the run, for `resume=true`.
ModelName = Annotated[str, "MODEL"]
Models = Annotated[list[str], "MODELS"]
#: A mapping that takes any names.
Values = Annotated[dict[str, float], "VALUES"]

_KINDS: dict[frozenset[Any], str] = {
    frozenset({bool}): "FLAG",
    frozenset({int}): "COUNT",
    frozenset({float}): "NUMBER",
    frozenset({str}): "WORD",
    frozenset({list}): "LIST",
    frozenset({str, int}): "NAME",
}
_NODES: dict[str, Any] = {"FLAG": BooleanNode, "COUNT": IntegerNode, "NUMBER": FloatNode}
_NODES |= dict.fromkeys(("WORD", "TEXT", "FILE", "DIR", "MODEL"), StringNode)


def key(default: Any, help: str, *, may_change: bool = False) -> Any:
    """A field that is a key of a task, a rig or a group. Its annotation gives its type.

    Args:
        default: With None the key is optional, and with `REQUIRED` it must be given.
        help: What `odesim TASK --help` says of it.
        may_change: A resumed run may give it another value than the stored run had.
    """
    metadata = {"help": help, "may_change": may_change}
    if isinstance(default, list | dict):
        return dataclasses.field(default_factory=lambda: copy.copy(default), metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


class Declared(NamedTuple):
    """One field of a schema, under its dotted name. One without `help` is no key for users."""

    name: str
    default: Any
    kind: str
    help: str | None
    may_change: bool


#: Every registered schema's fields, by the config's name in Hydra, such as "keys/fit".
SCHEMAS: dict[str, list[Declared]] = {}


def register(
    name: str, schema: type, package: str, *, defaults: Any = (), texts: bool = False
) -> None:
    """Store a dataclass as a config of Hydra, whose values keep their types under overrides.

    Args:
        name: With its group, such as "hardware/my_rig".
        package: Where its keys go, such as "hardware", or "_global_".
        defaults: Its Hydra defaults list.
        texts: Take each `str` as `Text`, for a dataclass that does not know that type.
    """
    SCHEMAS[name] = fields = list(_declared(schema(), "", texts))
    # Typed leaves in open mappings. OmegaConf refuses to merge one dataclass into another, and a
    # task's config is made of several.
    config: dict[str, Any] = {"defaults": list(defaults)} if defaults else {}
    for field in fields:
        *parents, last = field.name.split(".")
        place = config
        for parent in parents:
            place = place.setdefault(parent, {})
        place[last] = field.default
        if field.kind in _NODES:
            place[last] = _NODES[field.kind](field.default, is_optional=field.default is None)
    group, _, option = name.rpartition("/")
    ConfigStore.instance().store(option, OmegaConf.create(config), group or None, package)


def _declared(settings: Any, prefix: str, texts: bool) -> Iterator[Declared]:
    hints = get_type_hints(type(settings), include_extras=True)
    for field in dataclasses.fields(settings):
        name, default, about = prefix + field.name, getattr(settings, field.name), field.metadata
        if dataclasses.is_dataclass(default):
            yield from _declared(default, f"{name}.", texts)
            continue
        kind = about.get("kind") or _kind_of(hints[field.name])
        kind = "TEXT" if texts and kind == "WORD" else kind
        yield Declared(name, default, kind, about.get("help"), about.get("may_change", False))


def _kind_of(annotation: Any) -> str:
    is_union = get_origin(annotation) in (Union, UnionType)
    members = [m for m in (get_args(annotation) if is_union else [annotation]) if m is not NoneType]
    if get_origin(members[0]) is Annotated:
        return str(get_args(members[0])[1])
    return _KINDS.get(frozenset(get_origin(m) or m for m in members), "VALUE")
