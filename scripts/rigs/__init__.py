"""One module for each rig. `hardware.rig` names it, and its `prepare(config)` gives a `Bench`."""

import pkgutil
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from odesim import plugins
from odesim.errors import check_choice
from odesim.hardware import Repetition, Rig
from odesim.scripts.cli.keys import is_added_rig
from odesim.scripts.settings import named_as_typed
from odesim.scripts.store.run_folder import RunFolder


@dataclass(frozen=True)
class Bench:
    """A rig whose settings have been checked, and that is not yet switched on.

    `connect` takes the number of recordings that the run already has. `cell` tells the report
    what was recorded. Against a `virtual` cell, candidates start from random values only.
    `keep` is entered once the rig is on, for a rig that keeps files of its own in the run folder.
    """

    connect: Callable[[int], AbstractContextManager[Rig]]
    protocol: Repetition
    cell: str
    virtual: bool = False
    keep: Callable[[RunFolder], AbstractContextManager[Any]] = nullcontext


def prepare_bench(config: Mapping[str, Any]) -> Bench:
    """The rig that `hardware=` names, one of ours or another package's."""
    name = config["hardware"]["rig"]
    if is_added_rig(name):
        return plugins.load("rigs", name).prepare(config)
    check_choice("hardware.rig", name, (module.name for module in pkgutil.iter_modules(__path__)))
    return import_module(f"{__name__}.{name}").prepare(config)


def make_protocol(config: Mapping[str, Any]) -> Repetition:
    """The repeats and the dark gap that the keys `hardware.*` ask for."""
    with named_as_typed(config, "hardware"):
        return Repetition(config["hardware"]["repeats"], config["hardware"]["dark_gap_ms"])
