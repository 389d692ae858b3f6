"""Loading and saving model files. Torch is imported only once a file has passed its checks."""

import os
import re
from typing import TYPE_CHECKING, Any

import yaml

from odesim.errors import InputError
from odesim.io import write_atomically
from odesim.models.code import build_from_code, is_code
from odesim.models.declarations import CodeDeclaration, Parameter, SchemeDeclaration
from odesim.models.document import compose
from odesim.models.neurons.files import is_neuron, neuron_document, parse_neuron
from odesim.models.neurons.membrane import NeuronDeclaration
from odesim.models.scheme_files import parse_scheme, scheme_document
from odesim.models.sources import read_model

if TYPE_CHECKING:
    from odesim.models.base import Model

FORMAT = 1

# The version is a comment, so that a written file has the same keys as one typed by hand.
_FORMAT_LINE = re.compile(r"# odesim model, format (\d{1,9})")


Declaration = SchemeDeclaration | NeuronDeclaration


def load_model(model: str | os.PathLike[str]) -> "Model":
    """A model by its name, or from a file.

    Args:
        model: The name of a built-in model or of one that an installed package adds, the path of a
            model file, or "FILE.py:Class". That last runs the file, so you must trust it.
            In place of a class, it may name a function that takes no arguments and gives a model.

    Raises:
        InputError: If there is no such model, or its file has a mistake.
    """
    return build_from_code(str(model)) if is_code(model) else _build(_read(model))


def parse_model(text: str, source: str = "model") -> "Model":
    """The model that a model file's text declares. `source` names the file in messages."""
    return _build(_parse(text, source))


def read_declaration(model: str | os.PathLike[str]) -> Declaration | CodeDeclaration:
    """All of `load_model` that needs no torch, which includes every check of a model file. A model
    in Python has to be made, to learn anything of it."""
    if not is_code(model):
        return _read(model)
    made = build_from_code(str(model))
    values = {name: Parameter(value) for name, value in made.values().items()}
    return declaration_of(made) or CodeDeclaration(made.name, values)


def _read(model: str | os.PathLike[str]) -> Declaration:
    return _parse(read_model(model), str(model))


def _parse(text: str, source: str) -> Declaration:
    if (version := _FORMAT_LINE.match(text)) and int(version[1]) > FORMAT:
        raise InputError(f"{source} has format {version[1]}, of a newer odesim. Upgrade odesim.")
    root = compose(text, source)
    return parse_neuron(root) if is_neuron(root) else parse_scheme(root)


def _build(declared: Declaration) -> "Model":
    from odesim.models.neurons.neuron import Neuron
    from odesim.models.scheme import Scheme

    return Scheme(declared) if isinstance(declared, SchemeDeclaration) else Neuron.of(declared)


def save_model(model: "Model", path: str | os.PathLike[str]) -> None:
    """Write a kinetic scheme or a neuron, with its present values, as a model file."""
    if (declared := declaration_of(model)) is None:
        raise InputError(
            f"{model.name} is Python code, which a model file cannot hold. Store model.values()."
        )
    write_atomically(path, model_text(declared))


def declaration_of(model: "Model") -> Declaration | None:
    """What the model's file would hold, or None if any part of it is Python code."""
    from odesim.models.neurons.neuron import Neuron
    from odesim.models.scheme import Scheme

    # Not isinstance, since a subclass may have changed the equations.
    is_declared = all(type(part) in (Scheme, Neuron) for part in model.modules())
    return model.declaration() if is_declared and isinstance(model, Scheme | Neuron) else None


def model_text(own: Declaration) -> str:
    """A model file that stands alone: it names no base, and holds any opsin in place."""
    document = scheme_document(own) if isinstance(own, SchemeDeclaration) else neuron_document(own)
    body = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1 << 20)
    return f"# odesim model, format {FORMAT}\n{body}"


class _Dumper(yaml.SafeDumper):
    """Lists, and a parameter's settings, go on one line, as people write them."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: Any = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)

    def represent_mapping(self, tag: str, mapping: Any, flow_style: Any = None) -> Any:
        settings = isinstance(mapping.get("bounds"), list) or mapping.get("fixed") is True
        return super().represent_mapping(tag, mapping, flow_style=settings)
