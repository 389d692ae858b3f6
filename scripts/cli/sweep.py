"""`-m`: one job for each combination of values, started by a Hydra launcher."""

import dataclasses
import functools
import json
import secrets
import shutil
import sys
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from odesim.errors import InputError, SolverError
from odesim.io import write_atomically, write_table
from odesim.scripts.cli.config import Arguments, Composer
from odesim.scripts.cli.inputs import PATHS, check_not_replaced, named_by
from odesim.scripts.cli.job import Job, fresh_folder, make_job, needs_folder
from odesim.scripts.cli.keys import Key, lookup
from odesim.scripts.cli.launchers import Launcher, check_installed
from odesim.scripts.console import BAD_INPUT, FAILED, INTERRUPTED, attempt, say
from odesim.scripts.report import write_report
from odesim.scripts.store.run_folder import MANIFEST, RunFolder
from odesim.scripts.store.summary import figures_of

_DIED = "Its process died, as when it is killed or runs out of memory or time."


def sweep(composer: Composer, arguments: Arguments) -> None:
    """Every job's keys are checked before the first starts. A job that fails stops no other."""
    if "token" in arguments:
        raise InputError("A sweep stores its arguments, so give the token as ODESIM_TOKEN.")
    check_installed(arguments)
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
    swept = [name for name in arguments if len({case[name] for case in cases}) > 1]
    values = [{name: case[name] for name in swept} for case in cases]
    cases = [case | {"out": str(folder.path / str(n))} for n, case in enumerate(cases)]
    jobs = [make_job(composer, case) for case in cases]
    for job in jobs if not resume else ():  # the old run goes before any job has read its files
        check_not_replaced(folder, named_by(job.config, job.keys, PATHS))
    tickets = _Tickets(folder.path.absolute() / ".jobs")
    launcher = Launcher(composer, arguments, folder.path, functools.partial(_run, tickets))
    if launcher.workers != 1 and any(
        lookup(job.config, "hardware.rig") not in (None, "virtual") for job in jobs
    ):
        raise InputError("Jobs cannot share a real rig. Leave out hydra/launcher=.")
    group = f"{folder.path.absolute().name}-{secrets.token_hex(2)}"

    def issue(number: int, job: Job) -> None:
        if tracking := job.config.get("tracking"):
            tracking["group"] = tracking["group"] or group
        label = " ".join(f"{name}={text}" for name, text in values[number].items())
        tickets.issue(number, job, f"Job {number} ({number + 1} of {len(jobs)}): {label}")

    def issue_again(number: int) -> None:
        again = {"resume": "true", "overwrite": "false"} if "resume" in config else {}
        issue(number, make_job(composer, cases[number] | (again or {"overwrite": "true"})))

    with folder.writing():
        if not (resume and folder.holds_run()):
            folder.check_free(overwrite=config["overwrite"])
            folder.begin("sweep", {"task": composer.task, **arguments}, {}, {})
        folder.file(".jobs").mkdir(exist_ok=True)
        for number, job in enumerate(jobs):
            folder.manifest["files"] += [str(number), f"{number}.log"]
            issue(number, job)
        folder.manifest["files"] = list(dict.fromkeys(folder.manifest["files"]))
        folder.write_json(folder.manifest, MANIFEST)
        try:
            _launch_all(launcher, tickets, len(jobs), issue_again)
        finally:
            ends = [tickets.end(number) for number in range(len(jobs))]
            shutil.rmtree(tickets.path, ignore_errors=True)
            _summarise(folder, composer.task, values, ends)
    if failed := [(number, *end) for number, end in enumerate(ends) if end[0]]:
        number, status, error = failed[0]
        kind = InputError if status == BAD_INPUT else SolverError
        raise kind(f"{len(failed)} of {len(jobs)} jobs failed. Job {number}: {error}")


@dataclasses.dataclass(frozen=True)
class _Tickets:
    """A file for each job, which tells a worker what to do and the sweep how far that got.

    A launcher's own answers are all lost when one of its workers dies.
    """

    path: Path

    def issue(self, number: int, job: Job, title: str) -> None:
        self.write(number, state="waiting", job=dataclasses.asdict(job), title=title)

    def write(self, number: int, **content: Any) -> None:
        write_atomically(self.path / f"{number}.json", json.dumps(content))

    def read(self, number: int) -> dict[str, Any]:
        return dict(json.loads((self.path / f"{number}.json").read_bytes()))

    def having(self, state: str, numbers: Iterable[int]) -> list[int]:
        return [number for number in numbers if self.read(number)["state"] == state]

    def end(self, number: int) -> tuple[int, str]:
        ticket = self.read(number)
        return ticket.get("status", INTERRUPTED), ticket.get("error", "It did not finish.")


def _launch_all(
    launcher: Launcher, tickets: _Tickets, count: int, issue_again: Callable[[int], None]
) -> None:
    waiting = list(range(count))
    while waiting:
        launcher.launch(waiting)
        cut_short, left = tickets.having("running", waiting), tickets.having("waiting", waiting)
        if launcher.name != "joblib" or left == waiting:
            cut_short, left = cut_short + left, []
        elif len(cut_short) > 1:
            # joblib ends every worker when one dies. Alone, each job shows if it was the cause.
            for number in cut_short:
                issue_again(number)
                launcher.launch([number])
        for number in set(cut_short) - set(tickets.having("ended", cut_short)):
            say(f"Job {number} failed: {_DIED}")
            tickets.write(number, state="ended", status=FAILED, error=_DIED)
        waiting = left


def _run(tickets: _Tickets, number: int) -> None:
    """Runs in the launcher's worker, which may be another process or another machine."""
    ticket = tickets.read(number)
    tickets.write(number, **ticket | {"state": "running"})
    keys = {name: Key(**key) for name, key in ticket["job"]["keys"].items()}
    say(ticket["title"])
    try:
        status, error = attempt(Job(**ticket["job"] | {"keys": keys}).run)
    except Exception as bug:
        traceback.print_exc(file=sys.stderr)
        status, error = FAILED, repr(bug)
    if status:
        say(f"Job {number} failed: {error}")
    tickets.write(number, **ticket | {"state": "ended", "status": status, "error": error})


def _summarise(
    folder: RunFolder, task: str, values: list[Arguments], ends: list[tuple[int, str]]
) -> None:
    listed, rows = [], []
    for number, (keys, (status, error)) in enumerate(zip(values, ends, strict=True)):
        own, figures = RunFolder(folder.path / str(number)), {}
        if not status and (own.path / "result.json").is_file():
            figures = figures_of(own.read_json())
        figures = {name: value for name, value in figures.items() if name not in keys}
        end = {"status": status, "error": error}
        listed.append({"folder": str(number), "keys": keys, **end, "figures": figures})
        rows.append({"folder": number, **keys, **end, **figures})
    # Not result.json, so that a search for the jobs' results finds only theirs.
    folder.write_json({"task": task, "jobs": listed}, "sweep.json")
    columns = dict.fromkeys(name for row in rows for name in row)
    table = {name: np.array([row.get(name) for row in rows], dtype=object) for name in columns}
    write_table(folder.file("summary.csv"), table)
    say(f"Summary: {folder.path.absolute() / 'summary.csv'}")
    say(f"Report: {write_report(folder)}")
