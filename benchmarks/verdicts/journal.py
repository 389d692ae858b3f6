"""Runs the cases of a study, and keeps each result so that an interrupted study can go on."""

import argparse
import json
import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

Case = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--seed", type=int, default=0, help="the first seed")
    made.add_argument("--jobs", type=int, default=1, help="processes")
    made.add_argument("--threads", type=int, default=1, help="in each process")
    made.add_argument("--journal", type=Path, help="a file of results to add to, and to go on from")
    return made


def run_all(
    run: Callable[[Case], Case], cases: Sequence[Case], options: argparse.Namespace
) -> list[Case]:
    """Each case with its result and its `processor_s`."""
    path = options.journal
    lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
    done = [entry for entry in map(json.loads, lines) if entry["case"] in cases]
    known = [entry["case"] for entry in done]
    timed = partial(_timed, run, options.threads)
    for entry in _results(timed, [case for case in cases if case not in known], options.jobs):
        done.append(entry)
        about = " ".join(map(str, entry["case"].values()))
        print(f"{len(done)}/{len(cases)} {about}: {entry['outcome']}, {entry['recordings']}")
        if path:
            with path.open("a", encoding="utf-8") as file:
                print(json.dumps(entry), file=file)
    print(f"\n{len(done)} runs, {sum(e['processor_s'] for e in done) / 60:.1f} processor minutes\n")
    return [entry | entry["case"] for entry in done]


def _results(run: Callable[[Case], Case], cases: Sequence[Case], jobs: int) -> Iterator[Case]:
    with ExitStack() as stack:
        pool = jobs > 1 and stack.enter_context(multiprocessing.get_context("spawn").Pool(jobs))
        yield from (pool.imap_unordered if pool else map)(run, cases)


def _timed(run: Callable[[Case], Case], threads: int, case: Case) -> Case:
    torch.set_num_threads(threads)
    began = time.process_time()
    return {"case": case, **run(case), "processor_s": time.process_time() - began}


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()
