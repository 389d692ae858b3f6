"""The runs of a table: their configs, and the processes that share them."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import joblib

from odesim.errors import InputError, check_number
from odesim.scripts.cli.config import Composer
from odesim.scripts.cli.cores import count_cores, threads_for_children
from odesim.scripts.cli.keys import assign, flatten, lookup
from odesim.scripts.console import say
from odesim.scripts.loops.replicates import (
    OPSINS,
    batch_solver,
    for_each_reference,
    settle_device,
)
from odesim.scripts.rigs.virtual import check_cell
from odesim.scripts.settings import candidate_names, loop_settings

MAX_RUNS = 10_000
_WORTH_PROCESSES = 9  # runs; fewer are done before a new process has imported torch
_LARGEST_BATCH = {"cpu": 128, "cuda": 1024}  # runs, whose recordings are all held at once


@dataclass(frozen=True)
class Case:
    """One run. Its `config` is that of `odesim discriminate`."""

    reference: str
    pair: str
    config: dict[str, Any]

    @property
    def key(self) -> tuple[str, str, int]:
        return self.reference, self.pair, self.config["seed"]


def other_method(config: dict[str, Any], is_paper: bool) -> dict[str, Any]:
    """The config with experiment=paper taken out or put in. What the user has changed stays."""
    composer, other = Composer("table1"), copy.deepcopy(config)
    default, paper = (flatten(composer.compose(a)[0]) for a in ({}, {"experiment": "paper"}))
    ours, theirs = (paper, default) if is_paper else (default, paper)
    for name, value in ours.items():
        if value != theirs[name] and lookup(config, name) == value:
            assign(other, name, theirs[name])
    return other


def cases_of(config: dict[str, Any]) -> list[Case]:
    """Every run, with its settings checked."""
    settle_device(config)
    if config["workers"] is not None:
        check_number("workers", config["workers"], at_least=1, whole=True)
    loop_settings(config)
    names = dict(zip(config["candidates"], candidate_names(config), strict=True))
    pairs = list(itertools.combinations(names, 2))
    most = MAX_RUNS // (len(pairs) * len(config["references"]))
    check_number("seeds", config["seeds"], at_least=1, at_most=most, whole=True)
    if config["verdict"]["rule"] == "threshold":  # Table I gives the errors of the last round
        config = config | {"rounds": config["rounds"] or config["max_rounds"]}
    cases = []
    for own in for_each_reference(config):
        name = check_cell(own)
        for pair in pairs:
            cell, label = own | {"candidates": list(pair)}, " v ".join(names[one] for one in pair)
            if set(pair) <= set(OPSINS):
                label = "v".join(one[-1] for one in pair)
            seeds = range(config["seed"], config["seed"] + config["seeds"])
            cases += [Case(name, label, cell | {"seed": seed}) for seed in seeds]
    if len({case.key for case in cases}) < len(cases):
        raise InputError("Two references have one name. Give each its own.")
    return cases


def run_cases(cases: Sequence[Case]) -> Iterator[dict[str, Any]]:
    """The entry of each run for result.json, as it ends."""
    if not cases:
        return
    config = cases[0].config
    device, batched = config["device"].partition(":")[0], batch_solver(config)
    workers = config["workers"] or (count_cores() if len(cases) > _WORTH_PROCESSES else 1)
    workers = min(workers, len(cases)) if device == "cpu" else 1
    count = max(workers, -(-len(cases) // _LARGEST_BATCH[device])) if batched else len(cases)
    # Seed by seed, so that a table which is cut short has something in every cell.
    cases = sorted(cases, key=lambda case: case.config["seed"])
    shares = [cases[first::count] for first in range(count)]
    jobs = (joblib.delayed(_run)(share, n % workers == 0) for n, share in enumerate(shares))
    with threads_for_children(count_cores() // workers):
        for runs in joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)(jobs):
            yield from runs


def _run(cases: Sequence[Case], speaks: bool) -> list[dict[str, Any]]:
    from odesim.scripts.loops.many import run_loops  # torch, which only the workers need

    loops = run_loops([case.config for case in cases], say if speaks else lambda line: None)
    return [
        {
            **dict(zip(("reference", "pair", "seed"), case.key, strict=True)),
            "outcome": loop.verdict.outcome,
            "winner": loop.verdict.winner,
            "ranking": loop.verdict.ranking,
            "recordings": len(loop.rounds),
            "prediction_rmse": loop.rounds[-1].prediction_rmse,
            "rmse_by_round": {
                name: [one.prediction_rmse[name] for one in loop.rounds] for name in loop.candidates
            },
        }
        for case, loop in zip(cases, loops, strict=True)
    ]
