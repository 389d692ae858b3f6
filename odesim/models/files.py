"""Model files: reading one into a `Scheme`, and writing one back."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

from odesim.errors import InputError, suggest
from odesim.io import write_atomically
from odesim.models.base import Model
from odesim.models.document import Entry, compose, decode
from odesim.models.expression import Expression, parse
from odesim.models.scheme import STEADY, Kinetics, Parameter, Scheme, Transition

FORMAT = 1
MAX_BYTES = 200_000
MAX_STATES = 64
MAX_PARAMETERS = 256
MAX_TRANSITIONS = 512

_BUILT_IN = Path(__file__).parent / "builtin"
# The version is a comment, so that a written file has the same keys as one typed by hand.
_FORMAT_LINE = re.compile(r"# odesim model, format (\d{1,9})")
# A model's name becomes a file's name in the run folder.
_MODEL_NAME = re.compile(r'[^\x00-\x1f/\\:*?"<>|.][^\x00-\x1f/\\:*?"<>|]{0,99}')


def _built_in() -> dict[str, Path]:
    folders = (_BUILT_IN, _BUILT_IN.with_name("neurons") / "builtin")
    return {path.stem: path for folder in folders for path in folder.glob("*.yaml")}


def built_in_models() -> list[str]:
    return sorted(_built_in())


def load_model(model: str | os.PathLike[str]) -> Model:
    """A built-in model by its name, or the model in a file."""
    return parse_model(read_model(model), str(model))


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


def parse_model(text: str, source: str = "model") -> Model:
    """The model that a model file's text declares. `source` names the file in messages."""
    from odesim.models.neurons.files import is_neuron, parse_neuron  # it builds on this module

    if (version := _FORMAT_LINE.match(text)) and int(version[1]) > FORMAT:
        raise InputError(f"{source} has format {version[1]}, of a newer odesim. Upgrade odesim.")
    root = compose(text, source)
    if is_neuron(root):
        return parse_neuron(root)
    fields = root.fields(
        "a model file",
        required=("states", "start", "transitions", "output"),
        optional=("name", "input", "parameters"),
    )
    name = fields["name"].text("name") if "name" in fields else Path(source).stem
    if not _MODEL_NAME.fullmatch(name):
        raise fields.get("name", root).error(
            'the name must do as a file name. Use up to 100 characters, without / \\ : * ? " < > |.'
        )
    the_input = fields["input"].name("the input") if "input" in fields else "u"
    declared = [the_input]
    states = [
        _declare(entry, "a state", declared)
        for entry in _limited(fields["states"].sequence("states"), MAX_STATES, "states", root)
    ]
    pairs = fields["parameters"].pairs("parameters") if "parameters" in fields else []
    parameters = {
        _declare(key, "a parameter", declared): _parameter(key.text("a parameter"), entry)
        for key, entry in _limited(pairs, MAX_PARAMETERS, "parameters", root)
    }
    start = fields["start"].text("start")
    if start not in (starts := [*states, STEADY]):
        raise fields["start"].error(f'start "{start[:40]}" is no state. {suggest(start, starts)}')
    transitions = _transitions(fields["transitions"], states, declared, start not in states)
    output = _formula(fields["output"], "output", declared)
    kinetics = Kinetics(the_input, tuple(states), start, transitions, output)
    return Scheme(name, kinetics, parameters)


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a kinetic scheme or a neuron, with its present values, as a model file."""
    document = document_of(model)
    body = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1 << 20)
    write_atomically(Path(path), f"# odesim model, format {FORMAT}\n{body}")


def document_of(model: Model) -> dict[str, Any]:
    """What the model's file holds."""
    from odesim.models.neurons import Neuron, files  # it builds on this module

    if isinstance(model, Neuron):
        return files.document_of(model)
    if not isinstance(model, Scheme):
        raise InputError(
            f"{model.name} is Python code, which a model file cannot hold. Store model.values()."
        )
    parameters: dict[str, Any] = {}
    for name, tensor in model.named_parameters():
        entry: dict[str, Any] = {"value": tensor.item()}
        if name in model.bounds:
            entry["bounds"] = [float(bound) for bound in model.bounds[name]]
        if not tensor.requires_grad:
            entry["fixed"] = True
        parameters[name] = entry if len(entry) > 1 else entry["value"]
    kinetics = model.kinetics
    return {
        "name": model.name,
        "input": kinetics.input,
        "states": list(kinetics.states),
        "start": kinetics.start,
        "parameters": parameters,
        "transitions": {f"{t.source} -> {t.target}": str(t.rate) for t in kinetics.transitions},
        "output": str(kinetics.output),
    }


class _Dumper(yaml.SafeDumper):
    """Lists, and a parameter's settings, go on one line, as people write them."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)

    def represent_mapping(self, tag: str, mapping: Any, flow_style: Any = None) -> Any:
        settings = isinstance(mapping.get("bounds"), list) or mapping.get("fixed") is True
        return super().represent_mapping(tag, mapping, flow_style=settings)


def _limited(items: list[Any], most: int, what: str, place: Entry) -> list[Any]:
    if len(items) > most:
        raise place.error(f"the model has {len(items)} {what}. Keep to {most}.")
    return items


def _declare(entry: Entry, what: str, declared: list[str]) -> str:
    name = entry.name(what)
    if name in declared:
        raise entry.error(f'"{name}" is declared twice. Give each thing its own name.')
    declared.append(name)
    return name


def _parameter(name: str, entry: Entry) -> Parameter:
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


def _transitions(
    entry: Entry, states: list[str], declared: list[str], steady: bool
) -> tuple[Transition, ...]:
    found: dict[tuple[str, ...], Transition] = {}
    for key, value in _limited(entry.pairs("transitions"), MAX_TRANSITIONS, "transitions", entry):
        label = key.text("a transition")[:80]
        ends = tuple(end.strip() for end in re.split("->|→", key.text("a transition")))
        if len(ends) != 2 or ends[0] == ends[1] or "<" in label:
            raise key.error(f'"{label}" is no transition. Write "A -> B", one line for each way.')
        for end in ends:
            if end not in states:
                raise key.error(f'"{end[:40]}" in {label} is no state. {suggest(end, states)}')
        if ends in found:
            raise key.error(f"{label} is listed twice. Add its two rates in one line.")
        rate = _formula(value, label, declared)
        if steady and set(rate.names()) & set(states):
            raise key.error(
                f"the rate of {label} uses a state, so no steady start is known. Start in a state."
            )
        found[ends] = Transition(ends[0], ends[1], rate)
    if not found:
        raise entry.error('the model has no transitions. Add lines such as "C -> O: k * u".')
    return tuple(found.values())


def _formula(entry: Entry, what: str, declared: list[str]) -> Expression:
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
