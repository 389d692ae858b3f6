"""A loop's rounds and fits as strict JSON, so that a resumed run need not fit them again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch

from odesim.control.discrimination.evidence import Errors, Evidence
from odesim.control.discrimination.rounds import Round, usable_recordings
from odesim.errors import InputError
from odesim.fitting.artefacts.description import Artefact
from odesim.fitting.result import Fit
from odesim.fitting.settings import FitSettings
from odesim.fitting.statistics.noise import Noise
from odesim.io.strict import strict
from odesim.models.base import Model
from odesim.prediction.observation import Observation
from odesim.recording import Array, Recording

# Format 2 adds each fit's rig, the margin of the evidence and a round's caveat. A loop of format 1
# had none of them, and other names for three parts of its evidence.
FORMAT = 2
_RENAMED = {
    "charge": "penalty",
    "fit_yardsticks": "fit_variances",
    "prediction_yardsticks": "prediction_variances",
}


def dump(rounds: Sequence[Round], fits: Mapping[str, Fit]) -> dict[str, Any]:
    stored = {
        "format": FORMAT,
        "rounds": [
            {
                "predicted": asdict(one.predicted),
                "parameters": one.parameters,
                "evidence": one.evidence and asdict(one.evidence),
                "compute_s": one.compute_s,
                "notes": one.notes,
                "caveat": one.caveat,
                "warning": one.warning,
            }
            for one in rounds
        ],
        "fits": {
            name: {
                "values": fit.parameters,
                "rmse": fit.rmse,
                "flags": fit.flags,
                "at_bound": fit.at_bound,
                "delay_ms": fit.delay_ms,
                "offset": fit.offset,
                "gains": fit.gains,
                "notes": fit.notes,
                "outcome": {name: getattr(fit, name) for name in ("status", "starts", "agreeing")},
                "minima": fit.minima.tolist(),
                "rig": asdict(fit.observation),
                "artefacts": {name: asdict(one) for name, one in fit.artefacts.items()},
            }
            for name, fit in fits.items()
        },
    }
    return strict(stored)


def load_rounds(
    stored: Mapping[str, Any],
    recordings: Sequence[Recording],
    predictions: Sequence[Mapping[str, Array]],
) -> list[Round]:
    if stored.get("format") not in range(1, FORMAT + 1):
        raise InputError("This state of a loop is of an unknown format. Tell its recordings again.")
    if not len(stored["rounds"]) == len(recordings) == len(predictions):
        raise InputError(f"The state has {len(stored['rounds'])} rounds. Give the data of each.")
    rounds = []
    for n, one in enumerate(stored["rounds"]):
        if evidence := one["evidence"]:
            fields = {_RENAMED.get(name, name): value for name, value in evidence.items()}
            fields["fitted"] = _errors(fields["fitted"])
            evidence = Evidence(**fields)
        seen = recordings[n], dict(predictions[n]), _errors(one["predicted"]), one["parameters"]
        said = tuple(one["notes"]), one.get("caveat", ""), one.get("warning", "")
        rounds.append(Round(n + 1, *seen, evidence, one["compute_s"], *said))
    return rounds


def load_fits(
    stored: Mapping[str, Any],
    candidates: Mapping[str, Model],
    rounds: Sequence[Round],
    settings: FitSettings,
) -> dict[str, Fit]:
    if stored["fits"] and stored["fits"].keys() != candidates.keys():
        raise InputError(f"The state is of {', '.join(stored['fits'])}. Give those candidates.")
    recordings, fits = usable_recordings(rounds), {}
    for name, one in stored["fits"].items():
        rig = Observation(delay_ms=one["delay_ms"], offset=one["offset"], gains=tuple(one["gains"]))
        rig = Observation.from_json(one["rig"]) if "rig" in one else rig
        model = candidates[name].with_values(one["values"])
        minima = torch.tensor(one["minima"], dtype=torch.float64)
        fits[name] = replace(
            Fit.at(model, rig, recordings, settings, minima),
            rmse=_error(one["rmse"]),
            flags=one["flags"],
            at_bound=tuple(one["at_bound"]) if "at_bound" in one else _at_bound(one["flags"]),
            notes=tuple(one["notes"]),
            artefacts={key: Artefact(**value) for key, value in one.get("artefacts", {}).items()},
            **one.get("outcome", {}),
        )
    return fits


def _at_bound(flags: Mapping[str, str]) -> tuple[str, ...]:
    """For a state from before these names were stored. It had one flag that was for no bound."""
    loose = "not pinned down: the data leave it free by over 10 times"
    return tuple(name for name, flag in flags.items() if flag != loose)


def _error(value: float | None) -> float:
    """It is stored as null for a candidate that diverged."""
    return math.inf if value is None else value


def _errors(stored: Mapping[str, Any]) -> Errors:
    rmse = {name: _error(value) for name, value in stored["rmse"].items()}
    return Errors(rmse, stored["samples"], Noise(**stored["noise"]), stored.get("by_scale", {}))
