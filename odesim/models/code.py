"""Models that are Python code: "FILE.py:Class", or one that an installed package adds."""

import hashlib
import os
import re
import sys
import traceback
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path
from types import CodeType, ModuleType
from typing import TYPE_CHECKING, Any

from odesim import plugins
from odesim.errors import InputError, suggest
from odesim.models.fields import MODEL_NAME
from odesim.models.sources import BUILT_IN

if TYPE_CHECKING:
    from odesim.models.base import Model

_IN_A_FILE = re.compile(r"(.+\.py):([^\W\d]\w*)", re.DOTALL)


def source_file(model: str | os.PathLike[str]) -> str | None:
    """The FILE.py of "FILE.py:Class", and None for any other kind of model."""
    found = _IN_A_FILE.fullmatch(str(model))
    return os.path.expanduser(found[1]) if found else None


def is_code(model: str | os.PathLike[str]) -> bool:
    """True if loading this model would run Python code that is not odesim's."""
    if source_file(model):
        return True
    is_data = str(model) in BUILT_IN or os.path.isfile(os.path.expanduser(model))
    return not is_data and str(model) in plugins.installed("models")


def build_from_code(model: str) -> "Model":
    """Make the model, and run each of its methods once, so that a mistake shows at once."""
    from odesim.models.base import Model

    file = source_file(model)
    try:
        maker = _named_in(file, model.rpartition(":")[2]) if file else plugins.load("models", model)
        made = maker if isinstance(maker, Model) else maker()
        if not isinstance(made, Model) or not made.states:
            raise InputError(f"{model} is no model. Subclass odesim.Model, and name its `states`.")
        _try_out(made)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{file}, line {lines[-1]}" if lines else model
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{place}: {type(error).__name__}: {cause}. Correct the code. odesim makes the model "
            "with no arguments."
        ) from error
    if not file and made.name == type(made).__name__:
        made.name = model
    if not MODEL_NAME.fullmatch(made.name):
        raise InputError(f'{model} is named "{made.name}". Give it a name that a file could have.')
    return made


def _try_out(model: "Model") -> None:
    import torch

    from odesim.models.substitution import Replica

    replica = Replica(model, on_trial=True)
    u = torch.zeros(len(model.inputs), dtype=torch.float64).squeeze(0)
    with torch.no_grad():
        x = replica.call("initial_state", theta := replica.layout.vector(), u)
        for method in ("dynamics", "output"):
            replica.call(method, theta, x, u)


def _named_in(file: str, name: str) -> Any:
    if not os.path.isfile(file):
        raise InputError(f"{file} is no file. Check the path.")
    found = {key: value for key, value in vars(_run(file)).items() if not key.startswith("__")}
    if name not in found:
        own = [key for key, value in found.items() if callable(value)]
        raise InputError(f'{file} has no "{name}". {suggest(name, own)}')
    return found[name]


class _Loader(SourceFileLoader):
    """Always from the source: cached bytecode misses an edit that is made within a second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _run(file: str) -> ModuleType:
    """The file as a module. It runs once for each content, and may import the files beside it."""
    path = Path(file).resolve()
    name = f"_model_{hashlib.sha256(os.fsencode(path) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = spec_from_loader(name, loader := _Loader(name, file))
        assert spec
        sys.modules[name] = module_from_spec(spec)
        sys.path.append(str(path.parent))
        try:
            loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.path.remove(str(path.parent))
    return sys.modules[name]
