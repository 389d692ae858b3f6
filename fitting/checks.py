"""What a fit refuses before it begins."""

import math
from collections.abc import Sequence

import numpy as np

from odesim.errors import InputError, check_number
from odesim.fitting.inputs import check_inputs
from odesim.fitting.search.rates import rates_of
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.recording import Recording


def check_fittable(model: Model, recordings: Sequence[Recording], settings: FitSettings) -> None:
    if not recordings:
        raise InputError("There are no recordings to fit. Give at least one.")
    for recording in recordings:
        signals = (recording.stimulus.input, recording.output)
        has = tuple(signal.size // len(recording) for signal in signals)
        if has != (len(model.inputs), len(model.outputs)):
            raise InputError(
                f"{recording.name} has {has[0]} inputs and {has[1]} outputs, but {model.name} has "
                f"{len(model.inputs)} and {len(model.outputs)}. Choose channels that match."
            )
    model.check_bounds()
    check_inputs(model, recordings)
    if not any(np.ptp(r.output[r.counted], axis=0).any() for r in recordings):
        raise InputError("The output is flat, so there is nothing to fit. Check the channel.")
    if model.occupancies and not any(r.stimulus.input.any() for r in recordings):
        raise InputError(
            "The input is zero throughout, so nothing drove the cell. Check the channel."
        )
    if settings.rate_bounds:
        rates_of(model)


def check_budget(budget_s: float) -> None:
    if budget_s != math.inf:
        check_number("budget_s", budget_s, at_least=0)
