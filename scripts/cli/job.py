"""One run of one task: its checked config, and the folder that it writes."""

import copy
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any

from odesim import plugins
from odesim.errors import InputError
from odesim.models.code import is_code
from odesim.models.files import read_declaration
from odesim.scripts.cli.config import Arguments, Composer, check
from odesim.scripts.cli.inputs import (
    MODELS,
    check_code_is_typed,
    check_code_is_unchanged,
    check_not_replaced,
    copies_of,
    named_by,
)
from odesim.scripts.cli.keys import Key, assign, flatten, is_added_rig, lookup, task_names
from odesim.scripts.console import say
from odesim.scripts.store.results import announce
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tracking import check_tracking, tracked_folder

_ABOUT_THE_FOLDER = ("out", "resume", "overwrite", "tracking")
# A run that was begun before these keys existed goes on as it began.
_AS_BEFORE = {"fit.artefacts": "none", "hardware.test_pulse_mv": 0.0}


@dataclass(frozen=True)
class Job:
    """What a task's `run` receives. `config` is plain data, nested as the keys are dotted."""

    task: str
    config: dict[str, Any]
    choices: dict[str, Any]
    keys: dict[str, Key]
    # The config as it is stored, where this job goes on with a stored run.
    resumed: dict[str, Any] | None = None
    # On the command line. They wait until the input has passed, so that a refusal is one line.
    notes: tuple[str, ...] = ()

    def run(self) -> None:
        if self.config.get("out") is not None and self.resumed is None:
            folder = RunFolder(self.config["out"])
            # A run that has begun since resume=true found none has an owner, as its lock will say.
            if not (self.config.get("resume") and folder.holds_run()):
                folder.check_free(overwrite=self.config["overwrite"])
            # The run keeps its own copies of models, so those may come from the one it replaces.
            check_not_replaced(folder, named_by(self.config, self.keys, ["DATA"]))
        for model in self._models():
            read_declaration(model)
        if self.task in task_names():
            import_module(f"odesim.scripts.tasks.{self.task}.task").run(self)
        else:
            plugins.load("tasks", self.task).run(self)
        if "out" not in self.config or self.task == "report":  # these open no folder of their own
            announce(self.notes)

    @contextmanager
    def folder(self) -> Iterator[RunFolder]:
        """The locked run folder. On leaving it, the report is built and its path is printed."""
        from odesim.scripts.report import write_report

        with tracked_folder(self.task, self.config) as folder, folder.writing():
            if self.resumed is None:
                if self.config.get("resume"):
                    say(f"{folder.path} holds nothing to resume, so the run starts anew.")
                folder.check_free(overwrite=self.config["overwrite"])
                folder.begin(self.task, self.config, self.choices, copies_of(self._models()))
            else:
                folder.write_config(self.resumed)
            announce(self.notes)
            try:
                yield folder
            except KeyboardInterrupt:
                if folder.has_begun:
                    with suppress(InputError):  # the task may have stored too little for a page
                        say(f"Report so far: {write_report(folder)}")
                raise
            say(f"Report: {write_report(folder)}")

    def _models(self) -> list[str]:
        named = named_by(self.config, self.keys, MODELS).values()
        return list(dict.fromkeys(name for names in named for name in names))


def make_job(composer: Composer, arguments: Arguments) -> Job:
    """Compose and check a job, without importing its task."""
    choices = {group: arguments[group] for group in composer.groups if group in arguments}
    # Which other keys exist depends on the groups that the stored run chose.
    first = {k: v for k, v in arguments.items() if k in (*_ABOUT_THE_FOLDER, *choices)}
    config, keys = composer.compose(first if "resume" in arguments else arguments)
    if config.get("resume") is True:
        if not config["out"] or config["overwrite"]:
            raise InputError("resume=true needs out=, the folder of the run, and no overwrite=.")
        # A run that died before it stored anything starts again, with the same command.
        if (folder := RunFolder(config["out"])).has_begun:
            return _resume(composer, arguments, folder)
    if "resume" in arguments:
        config, keys = composer.compose(arguments)
    check(config, keys)
    check_code_is_typed(config, keys, arguments)
    check_tracking(config)
    if needs_folder(composer.task, config) and config["out"] is None:
        config["out"] = fresh_folder(composer.task)
    return Job(composer.task, config, choices, keys)


def needs_folder(task: str, config: dict[str, Any]) -> bool:
    """False for a task that only prints, and for a report that is rebuilt in place."""
    return "out" in config and not (task == "report" and config["out"] is None)


def fresh_folder(task: str) -> str:
    """A name under ./runs that sorts by time, and that no simultaneous run shares."""
    return str(Path("runs", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{task}_{secrets.token_hex(2)}"))


def _resume(composer: Composer, arguments: Arguments, folder: RunFolder) -> Job:
    """The stored config holds. A typed key must agree with it, unless it may change."""
    if (task := folder.manifest["task"]) != composer.task:
        raise InputError(f"{folder.path} holds a run of {task}. Set another out=.")
    choices = folder.manifest["choices"]
    # The stored config has the values of an option from a --config-dir that is not given again.
    known = {g: option for g, option in choices.items() if option in composer.groups.get(g, ())}
    if is_added_rig(known.get("hardware")):  # its code runs only if it is typed again
        del known["hardware"]
    config, keys = composer.compose(known | arguments)
    stored = folder.read_config()
    for name, value in _AS_BEFORE.items():
        if name in keys and lookup(stored, name) is None:
            assign(stored, name, value)
    for name in arguments:
        if name in composer.groups:
            was, now = choices.get(name, composer.default_choices[name]), arguments[name]
        else:
            was, now = lookup(stored, name), lookup(config, name)
        free = name in _ABOUT_THE_FOLDER or (name in keys and keys[name].may_change_on_resume)
        if was != now and not free and not name.startswith(("hydra.", "hydra/")):
            raise InputError(
                f"{folder.path} was started with {name}={'null' if was is None else was}. To "
                f"resume it, leave {name} out or keep it the same."
            )
    for name, value in flatten(stored).items():
        untracked = name.startswith("tracking.") and not config.get("tracking")
        if name not in arguments and name not in _ABOUT_THE_FOLDER and not untracked:
            assign(config, name, value)
    check(config, keys)
    check_code_is_typed(config, keys, arguments)
    check_tracking(config)

    # The model files may have moved or changed since, so the run's own copies are used.
    live = copy.deepcopy(config)
    copies = {path: str(folder.path / c) for path, c in folder.manifest.get("inputs", {}).items()}
    for key, names in named_by(config, keys, MODELS).items():
        # Code is run from where the user names it, and never from the run's own folder.
        kept = [name if is_code(name) else copies.get(name, name) for name in names]
        if any(map(is_code, set(kept) - set(names))):
            raise InputError(f"{folder.path} lists Python code as a model file. Start a new run.")
        check_code_is_unchanged(names, copies)
        assign(live, key, kept if keys[key].kind == "MODELS" else kept[0])
    return Job(composer.task, live, choices, keys, resumed=config)
