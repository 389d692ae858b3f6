"""`-m`: one job for each combination of values, started by a Hydra launcher."""

import functools
import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from odesim.errors import InputError, SolverError
from odesim.scripts import literals
from odesim.scripts.config import Arguments, Composer
from odesim.scripts.console import BAD_INPUT, FAILED, attempt, say
from odesim.scripts.job import Job, fresh_folder, make_job, needs_folder
from odesim.scripts.report import write_report
from odesim.scripts.run_folder import RunFolder

# Hydra keeps no logs and no copy of the config: each run folder has its own.
_QUIET = [
    "hydra/hydra_logging=none",
    "hydra/job_logging=none",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
]


def sweep(composer: Composer, arguments: Arguments) -> None:
    """Every job's keys are checked before the first starts. A job that fails stops no other."""
    cases = composer.expand(arguments)
    config, keys = composer.compose(cases[0])
    if not needs_folder(composer.task, config):
        for job in [make_job(composer, case) for case in cases]:
            job.run()
        return
    for name in ("out", "overwrite"):
        keys[name].check(name, config[name])
    resume = config.get("resume") is True
    if resume and config["out"] is None:
        raise InputError("resume=true needs out=, the folder of the sweep.")
    folder = RunFolder(config["out"] or fresh_folder(composer.task))
    folder.check_free(overwrite=config["overwrite"] or resume)
    if resume and folder.holds_run() and folder.manifest["task"] != "sweep":
        raise InputError(f"{folder.path} holds one run, not a sweep. Resume it without -m.")
    jobs = [
        make_job(composer, case | {"out": str(folder.path / str(number))})
        for number, case in enumerate(cases)
    ]
    swept = [name for name in arguments if len({case[name] for case in cases}) > 1]
    values = [{name: case[name] for name in swept} for case in cases]
    launch = _launcher(composer, arguments, folder.path, functools.partial(_run, jobs, values))

    with folder.writing():
        if not (resume and folder.holds_run()):
            folder.check_free(overwrite=config["overwrite"])
            folder.begin("sweep", {"task": composer.task, **arguments}, {}, [])
        for number in range(len(jobs)):
            folder.file(str(number))
        ends = [job.return_value for job in launch([[] for _ in jobs], initial_job_idx=0)]
        listed = [
            {"folder": str(number), "keys": values[number], "status": status, "error": error}
            for number, (status, error) in enumerate(ends)
        ]
        # Not result.json, so that a search for the jobs' results finds only theirs.
        folder.write_json({"task": composer.task, "jobs": listed}, "sweep.json")
        say(f"Report: {write_report(folder)}")
    if failed := [(number, *end) for number, end in enumerate(ends) if end[0]]:
        number, status, error = failed[0]
        kind = InputError if status == BAD_INPUT else SolverError
        raise kind(f"{len(failed)} of {len(jobs)} jobs failed. Job {number}: {error}")


def _launcher(composer: Composer, arguments: Arguments, out: Path, function: Any) -> Any:
    own = {name: text for name, text in arguments.items() if name.startswith(("hydra.", "hydra/"))}
    place = f"hydra.sweep.dir='{literals.encode(str(out.absolute()))}'"
    overrides = [*_QUIET, *composer.overrides(own, {}), place]
    config = composer.load(overrides, RunMode.MULTIRUN)
    context = HydraContext(config_loader=composer.loader, callbacks=Callbacks(config))
    return Plugins.instance().instantiate_launcher(context, function, config).launch


def _run(jobs: list[Job], values: list[Arguments], _: DictConfig) -> tuple[int, str]:
    """Runs in the launcher's worker, which may be another process or another machine."""
    number = int(HydraConfig.get().job.num)
    label = " ".join(f"{name}={text}" for name, text in values[number].items())
    say(f"Job {number} ({number + 1} of {len(jobs)}): {label}")
    try:
        status, error = attempt(jobs[number].run)
    except Exception as bug:
        traceback.print_exc(file=sys.stderr)
        status, error = FAILED, repr(bug)
    if status:
        say(f"Job {number} failed: {error}")
        with suppress(OSError):  # the launcher made the folder, and it goes only if it is empty
            os.rmdir(jobs[number].config["out"])
    return status, error
