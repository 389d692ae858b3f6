"""Runs many closed loops against virtual cells, in whichever way suits the device."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from odesim.control import Discrimination
from odesim.control.batch import Batch
from odesim.errors import InputError, check_choice
from odesim.recording import Array, Recording, Stimulus
from odesim.scripts.closed_loop import make_loop
from odesim.scripts.config import Composer
from odesim.scripts.console import say
from odesim.scripts.rigs.virtual import make_cell

Config = Mapping[str, Any]
OPSINS = ("opsin3", "opsin4", "opsin6")
_DTYPES = {"float64": torch.float64, "float32": torch.float32}


def settle_device(config: Config) -> None:
    """Check the keys that say where and how the loops run, and fit the design to a batch."""
    name, _, index = config["device"].partition(":")
    if config["device"] != "cpu" and (name != "cuda" or not (index or "0").isdecimal()):
        raise InputError(f'Unknown device "{config["device"]}". Use cpu, cuda or cuda:N.')
    if name == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {config['device']}, but this torch sees {torch.cuda.device_count()} GPUs. "
            "Install a CUDA build of torch, or use device=cpu."
        )
    check_choice("dtype", config["dtype"], _DTYPES)
    if name == "cuda" and config["fit"]["solver"] not in ("auto", "scan"):
        raise InputError("Only scan runs a batch on a GPU. Leave out fit.solver=.")
    if config["dtype"] == "float32" and batch_solver(config) != "scan":
        raise InputError("Only scan steps in float32. Add fit.solver=scan, or use device=cuda.")
    if config["budget_s"] is not None and batch_solver(config):
        raise InputError("A batch has no time limit for a round. Leave out budget_s=.")
    if batch_solver(config) == "scan" and config["design"]["criterion"] == "refit":
        config["design"]["criterion"] = "separation"
        say("Note: a batch on scan designs by Eq. 7 (design.criterion=separation).", sys.stderr)


def for_each_reference(config: dict[str, Any]) -> list[dict[str, Any]]:
    """The config once for each of its `references`, as `reference=` would set the paper's own."""
    if config["reference"]["model"] is not None:
        raise InputError(
            "This task takes its cells as references=[...]. Leave out reference.model=."
        )
    composer, configs = Composer("discriminate"), []
    for path in config["references"]:
        chosen: dict[str, Any] = {"model": path}
        if path in OPSINS:
            chosen = {"preset": composer.compose({"reference": path})[0]["reference"]["preset"]}
        configs.append(config | {"reference": config["reference"] | chosen})
    return configs


def batch_solver(config: Config) -> str | None:
    """The solver with which the loops advance as one batch, or None if each is quicker alone.

    On the CPU, the starts of one Levenberg-Marquardt fit already fill the SIMD lanes.
    """
    fit = config["fit"]
    if config["device"] != "cpu" or fit["solver"] == "scan":
        return "scan"
    return "compiled" if fit["optimizer"] == "adam" and fit["solver"] != "torchdiffeq" else None


def run_loops(configs: Sequence[Config], progress: Callable[[str], None]) -> list[Discrimination]:
    """The finished loop of each config. Those differ in candidates, reference model and seed."""
    loops = [make_loop(config, blind=True) for config in configs]
    cells = [make_cell(config) for config in configs]
    first = configs[0]
    if not (solver := batch_solver(first)):
        for loop, cell in zip(loops, cells, strict=True):
            while not loop.finished:
                loop.tell(cell.record(loop.ask()))
        return loops

    def record(index: int, stimulus: Stimulus, clean: Array) -> Recording:
        cell = cells[index]
        recording = cell.record(stimulus, clean)
        # Without noise the repeats are copies, which a whole batch should not keep.
        return recording if cell.noise or cell.channel_noise else replace(recording, repeats=None)

    models: dict[str, Any] = {}
    references = [
        models.setdefault(repr(config["reference"]), cell.model)
        for config, cell in zip(configs, cells, strict=True)
    ]
    where = torch.device(first["device"]), _DTYPES[first["dtype"]]
    batch = Batch(loops, references, first["reference"]["method"], solver, *where)
    while running := batch.running:
        number = len(batch.loops[running[0]].rounds) + 1
        progress(f"Round {number}: {len(running)} of {len(loops)} runs go on as one batch.")
        batch.advance(record)
    return list(batch.loops)
