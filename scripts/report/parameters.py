"""The tables of fitted parameters."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from odesim.scripts.report.blocks import Block, Heading, Table, Text, cell, rounded_to, titled

Fit = Mapping[str, Any]  # as `results.describe_fit` stored it


def count_free(fit: Fit) -> int:
    return len(fit["parameters"]) - len(fit["fixed"])


def count_unidentified(fit: Fit) -> int:
    return len(fit.get("uncertainty", {}).get("unidentified", fit["flags"]))


def parameter_tables(
    fits: Mapping[str, Fit], files: Mapping[str, Path], unit: str
) -> Iterator[Block]:
    """One table for each model. `files` are the fitted model files."""
    yield Heading(
        "Parameters",
        "Rates are per ms. An interval holds only if the model is right. A value that is not "
        "identified could be far off, so do not quote it.",
    )
    for name, fit in fits.items():
        if known := fit.get("uncertainty"):
            yield Text(f"{name}: {known['statement']} The noise is taken from {known['source']}.")
        yield _table(name, fit, _places(files[name]), unit)


def _places(file: Path) -> dict[str, str]:
    """Where each name of a kinetic scheme acts, since theta5 alone tells a reader nothing."""
    try:
        model = yaml.load(file.read_text(encoding="utf-8"), yaml.BaseLoader)  # noqa: S506
        formulas = {**model["transitions"], "output": model["output"]}
    except (OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
        return {}  # a neuron, or a file that was moved or edited
    places: dict[str, list[str]] = {}
    for place, formula in formulas.items():
        for name in set(re.findall(r"(?<![\w.])\w+", str(formula))):
            places.setdefault(name, []).append(place.replace(" -> ", "→"))
    return {n: ", ".join(at) if len(at) < 3 else f"{len(at)} formulas" for n, at in places.items()}


def _table(name: str, fit: Fit, places: Mapping[str, str], unit: str) -> Table:
    known = fit.get("uncertainty", {})
    combinations = known.get("combinations", {})
    intervals = known.get("intervals", {}) | combinations
    notes = dict.fromkeys(known.get("unidentified", ()), "not identified")
    for key, flag in fit["flags"].items():
        notes[key] = flag if key in fit.get("at_bound", fit["flags"]) else notes.get(key, flag)
    notes |= dict.fromkeys(fit["fixed"], "fixed")

    def row(key: str, value: float) -> list[object]:
        if key in intervals:
            low, high = intervals[key]
            middle, *ends = (rounded_to(v, (high - low) / 2) for v in (value, low, high))
            figures = [middle, "\N{NO-BREAK SPACE}to ".join(ends)]
        else:
            figures = [cell(value, 6 if key in fit["fixed"] else 2 if known else 4), ""]
        return [key, places.get(key, ""), *figures, notes.pop(key, "")]

    rows = [row(key, value) for key, value in fit["parameters"].items()]
    for key, (low, high) in combinations.items():
        rows.append(row(key, math.copysign(math.sqrt(low * high), low)))
    if fit["delay_ms"]:
        rows.append(["delay (ms)", "", fit["delay_ms"], "", notes.pop("delay", "")])
    if fit["offset"]:
        rows.append([titled("offset", unit), "", fit["offset"], "", notes.pop("offset", "")])
    if any(gain != 1 for gain in fit["gains"]):
        gains = ", ".join(cell(gain) for gain in fit["gains"])
        rows.append(["gains", "", "", "", f"by recording: {gains}"])
    rows += [[key, "", "", "", note] for key, note in notes.items()]
    columns = ["Parameter", "Acts in", "Value", f"{known.get('level', 0):.0%} interval", "Note"]
    used = [i for i in range(len(columns)) if any(row[i] for row in rows)]
    return Table([columns[i] for i in used], [[row[i] for i in used] for row in rows], name)
