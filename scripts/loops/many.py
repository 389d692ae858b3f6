"""Runs many closed loops against virtual cells, in whichever way suits the device."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from odesim.control import Discrimination
from odesim.control.discrimination.batch import Batch
from odesim.recording import Array, Recording, Stimulus
from odesim.scripts.loops.replicates import Config, batch_solver
from odesim.scripts.loops.stored import make_loop
from odesim.scripts.rigs.virtual import make_cell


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
    where = torch.device(first["device"]), getattr(torch, first["dtype"])
    batch = Batch(loops, references, first["reference"]["method"], solver, *where)
    while running := batch.running:
        number = len(loops[running[0]].rounds) + 1
        others = f": {len(running)} of {len(loops)} runs go on as one batch" * (len(loops) > 1)
        progress(f"Round {number} of at most {loops[0].max_rounds}{others}.")
        batch.advance(record)
    return loops
