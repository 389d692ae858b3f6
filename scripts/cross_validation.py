"""`cross_validate=true`: each protocol's own fit, scored on every other protocol."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from odesim.errors import InputError
from odesim.io.reader import Reading
from odesim.recording import Recording
from odesim.scripts.console import say
from odesim.scripts.report.blocks import cell, titled
from odesim.scripts.store import results

if TYPE_CHECKING:
    from odesim.fitting import Fit
    from odesim.models.base import Model

STATEMENT = (
    "On real cells, expect the spread between protocols to be wider than any interval, since an "
    "interval takes the model to be true. Judge predictions and parameters by this spread."
)
_OUT_OF_TURN = (
    "Each protocol is predicted as if it came right after the fitted one. The cell runs down or "
    "remembers, so the true order of the recordings adds to the errors between protocols."
)


@dataclass(frozen=True)
class Protocol:
    """The recordings of one file, or of several files with the same inputs.

    Attributes:
        places: Of each recording, among those of `data=` and then of `validate=`.
    """

    name: str
    recordings: Sequence[Recording]
    places: Sequence[int]

    def after(self, place: int | None) -> list[Recording]:
        """Its recordings, with only the rests that still hold if that one comes before them."""
        pairs = zip(self.recordings, self.places, (place, *self.places), strict=False)
        return [one if last == own - 1 else replace(one, rest_ms=None) for one, own, last in pairs]


def find_protocols(readings: Sequence[Reading]) -> list[Protocol]:
    """The protocols of `data=` and `validate=`. It refuses what would fail after the fits."""
    from odesim.fitting.validation import held_out

    recordings = [one for reading in readings for one in reading.recordings]
    keys = [(n, path) for n, reading in enumerate(readings) for path in reading.paths]
    groups: list[list[list[int]]] = []  # for each protocol, the places of each file's recordings
    for key in dict.fromkeys(keys):
        own = [place for place, other in enumerate(keys) if other == key]
        if twin := next((g for g in groups if _have_same_inputs(recordings, g[0], own)), None):
            twin.append(own)
        else:
            groups.append([own])
    if len(groups) < 2:
        raise InputError(
            "cross_validate=true needs two protocols, and these recordings are of one. Give files "
            "with different inputs, in data= or validate=."
        )
    paths = [keys[files[0][0]][1] for files in groups]
    protocols = []
    for path, files in zip(paths, groups, strict=True):
        places = [place for own in files for place in own]
        # Two parts of one file, or files of one name, are told apart by their first sweeps.
        name = path.name
        if [other.name for other in paths].count(name) > 1:
            first = recordings[places[0]].name
            name = path.as_posix() if first == name else first + " etc." * (len(files[0]) > 1)
        name += f" and {len(files) - 1} more" * (len(files) > 1)
        protocols.append(Protocol(name, [recordings[place] for place in places], places))
    for count, protocol in enumerate(protocols[1:], 1):
        held_out(protocol.recordings, [r for one in protocols[:count] for r in one.recordings])
    return protocols


def _have_same_inputs(recordings: Sequence[Recording], one: list[int], other: list[int]) -> bool:
    pairs = [
        (recordings[a].stimulus, recordings[b].stimulus) for a, b in zip(one, other, strict=False)
    ]
    return len(one) == len(other) and all(
        a.dt == b.dt and np.array_equal(a.input, b.input) for a, b in pairs
    )


def cross_validate(
    protocols: Sequence[Protocol],
    models: Sequence["Model"],
    fits: Mapping[str, "Fit"],
    seed: int,
    budget_s: float,
) -> dict[str, Any]:
    """Fit the models to each protocol alone, and print the tables. Returns them for result.json.

    Args:
        models: As the user gave them. Their `fits` have seen other protocols, so are no fair start.
        fits: To all of `data=`, in the order to show.
        budget_s: The time for each protocol, which its models share.
    """
    from odesim.fitting import validate

    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in fits}
    notes = []
    for protocol in protocols:
        try:
            found = _fit_alone(protocol, models, fits, seed, budget_s)
        except InputError as error:  # a dark sweep, say, which others can still predict
            notes.append(f"{protocol.name} cannot be fitted alone. {error}")
            found = {}
        notes += [f"Fitted to {protocol.name} alone: {note}" for note in results.fit_notes(found)]
        for name, own in rows.items():
            errors: list[float | None] = [None] * len(protocols)
            if fit := found.get(name):
                for n, other in enumerate(protocols):
                    unseen = other.after(protocol.places[-1])
                    errors[n] = fit.rmse if other is protocol else validate(fit, unseen).rmse
                rig = fit.observation
                notes += [_OUT_OF_TURN] * bool(rig.rundown or rig.has_gains or rig.retention)
                notes += [
                    f"Fitted to {protocol.name} alone, {name} diverges on {other.name}."
                    for other, error in zip(protocols, errors, strict=True)
                    if error == math.inf
                ]
            if fit and fit.warning:
                notes.append(f"On {protocol.name} alone: {fit.warning}")
            values, flags = (dict(fit.parameters), dict(fit.flags)) if fit else ({}, {})
            status = fit.status if fit else None
            own.append({"rmse": errors, "parameters": values, "flags": flags, "status": status})
    names, notes = [protocol.name for protocol in protocols], list(dict.fromkeys(notes))
    results.announce(notes)
    for name, own in rows.items():
        say("\n".join(_lines(name, names, own, protocols[0].recordings[0].channel.unit)))
    say(STATEMENT)
    return {"protocols": names, "fits": rows, "statement": STATEMENT, "notes": notes}


def _fit_alone(
    protocol: Protocol,
    models: Sequence["Model"],
    fits: Mapping[str, "Fit"],
    seed: int,
    budget_s: float,
) -> Mapping[str, "Fit"]:
    from odesim.fitting.rivals import fit_rivals
    from odesim.fitting.training import logging_to

    first = next(iter(fits.values()))
    if list(protocol.places) == list(range(len(first.recordings))):
        return fits
    say(f"Fitting to {protocol.name} alone.")
    deadline = time.monotonic() + budget_s
    with logging_to(None):  # a model's loss curve is that of its fit to `data=`
        return fit_rivals(models, protocol.after(-1), first.settings, seed=seed, deadline=deadline)


def _lines(
    model: str, names: Sequence[str], rows: Sequence[Mapping[str, Any]], unit: str
) -> Iterator[str]:
    yield f"{titled(f'RMSE of {model}', unit)}, fitted to each row and predicting each column:"
    table = [["", *names]]
    table += [[name, *map(cell, row["rmse"])] for name, row in zip(names, rows, strict=True)]
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    for name, *errors in table:
        yield "  ".join(["", name.ljust(first), *map(str.rjust, errors, widths)])
