"""The keys of the tasks that run many closed loops: their references, and where they run."""

import sys
from collections.abc import Mapping
from typing import Any

from odesim.errors import InputError, check_choice
from odesim.scripts.cli.config import Composer
from odesim.scripts.console import say

Config = Mapping[str, Any]
OPSINS = ("opsin3", "opsin4", "opsin6")


def settle_device(config: Config) -> None:
    """Check the keys that say where and how the loops run, and fit the design to a batch."""
    name, _, index = config["device"].partition(":")
    if config["device"] != "cpu" and (name != "cuda" or not (index or "0").isdecimal()):
        raise InputError(f'Unknown device "{config["device"]}". Use cpu, cuda or cuda:N.')
    check_choice("dtype", config["dtype"], ("float64", "float32"))
    if name == "cuda" and config["fit"]["solver"] not in ("auto", "scan"):
        raise InputError("Only scan runs a batch on a GPU. Leave out fit.solver=.")
    if config["dtype"] == "float32" and batch_solver(config) != "scan":
        raise InputError("Only scan steps in float32. Add fit.solver=scan, or use device=cuda.")
    if config["budget_s"] is not None and batch_solver(config):
        raise InputError("A batch has no time limit for a round. Leave out budget_s=.")
    if name == "cuda":
        _check_gpu(config["device"], int(index or 0))
    if batch_solver(config) and config["fit"]["artefacts"] != "none":
        if any(
            value is not None for key, value in config["amplifier"].items() if key != "max_lag_ms"
        ):
            raise InputError("The cells of a batch have no amplifier. Leave out amplifier.*.")
        if config["fit"]["optimizer"] == "lm":
            say("Note: a batch fits the bare models (fit.artefacts=none).", sys.stderr)
        config["fit"]["artefacts"] = "none"
    if batch_solver(config) == "scan" and config["design"]["criterion"] == "refit":
        config["design"]["criterion"] = "separation"
        say("Note: a batch on scan designs by Eq. 7 (design.criterion=separation).", sys.stderr)


def _check_gpu(device: str, index: int) -> None:
    import torch

    if index >= (count := torch.cuda.device_count()):
        raise InputError(
            f"device is {device}, but this torch sees {count} GPUs. Install a CUDA build of "
            "torch, or use device=cpu."
        )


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
