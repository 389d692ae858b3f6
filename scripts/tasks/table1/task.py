"""`odesim table1`: each reference against each pair of candidates, over many seeds."""

import time
from collections.abc import Sequence
from typing import Any

from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.tasks.table1 import cells
from odesim.scripts.tasks.table1.runs import Case, cases_of, other_method, run_cases

_STORE_EVERY_S = 5.0


class _Table:
    """The runs of one method. `stored` is its part of an earlier result.json."""

    def __init__(self, method: str, cases: Sequence[Case], stored: dict[str, Any]) -> None:
        self.method, self.cases, self.seconds = method, cases, stored.get("seconds", 0.0)
        self.done: dict[tuple[str, str, int], dict[str, Any]] = {}
        for entry in stored.get("runs", []):
            self.add(entry)

    def add(self, entry: dict[str, Any]) -> None:
        self.done[entry["reference"], entry["pair"], entry["seed"]] = entry

    def result(self) -> dict[str, Any]:
        runs = [self.done[case.key] for case in self.cases if case.key in self.done]
        summary = cells.summarise(runs)
        return {
            "summary": cells.sentence(summary),
            "method": self.method,
            "finished": len(runs) == len(self.cases),
            "seconds": self.seconds,
            "cells": summary,
            "runs": runs,
        }


def run(job: Job) -> None:
    is_paper = job.choices.get("experiment") == "paper"
    configs = {"paper" if is_paper else "default": job.config}
    if job.config["side_by_side"]:
        configs["default" if is_paper else "paper"] = other_method(job.config, is_paper)
    methods = {method: cases_of(config) for method, config in configs.items()}
    with job.folder() as folder:
        stored = (
            folder.read_json() if job.resumed and (folder.path / "result.json").exists() else {}
        )
        tables = [
            _Table(method, cases, earlier)
            for (method, cases), earlier in zip(
                methods.items(), (stored, stored.get("beside") or {}), strict=False
            )
        ]

        def store() -> None:
            own, *other = (table.result() for table in tables)
            folder.write_json(own | {"beside": other[0] if other else None})

        for table in tables:
            left = [case for case in table.cases if case.key not in table.done]
            say(f"Method {table.method}: {len(left)} runs on {job.config['device']}.")
            began = last_stored = time.monotonic() - table.seconds
            try:
                for entry in run_cases(left):
                    table.add(entry)
                    table.seconds = time.monotonic() - began
                    say(_line(entry, len(table.done), len(table.cases)))
                    if time.monotonic() - last_stored > _STORE_EVERY_S:
                        store()
                        last_stored = time.monotonic()
            finally:
                if tables[0].done:
                    store()
        for table in tables:
            say(f"Method {table.method}: {table.result()['summary']}")


def _line(entry: dict[str, Any], done: int, count: int) -> str:
    end = f"{entry['winner']} wins" if entry["winner"] else entry["outcome"]
    return (
        f"Run {done} of {count}: reference {entry['reference']}, pair {entry['pair']}, seed "
        f"{entry['seed']}: {end} after {entry['recordings']} recordings."
    )
