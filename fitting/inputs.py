"""Whether a model's formulas can take the inputs of some recordings."""

from collections.abc import Sequence

import numpy as np
import torch

from odesim.errors import InputError
from odesim.models.base import Model
from odesim.models.layout import Layout
from odesim.models.rates import BadRate, bad_rate
from odesim.models.units import recordings_for, unit_notes
from odesim.recording import Recording


def check_inputs(model: Model, recordings: Sequence[Recording]) -> None:
    """Refuse inputs in the wrong kind of unit, and those at which a rate would be no number."""
    # An exponent of exactly 1 hides the fault, until the fit's first step moves it.
    moved = [1 + 1e-6 * tensor.requires_grad for *_, tensor in Layout(model).entries]
    bad = _bad_rate(model, recordings_for(model, recordings), np.array(moved))
    if bad and np.isnan(bad.rate):
        remedy = "Check its formula."
        if bad.input < 0:
            remedy = "If that is light, set what is below zero to zero, or state read.dark=."
        raise InputError(
            f"The rate of {bad.transition} in {model.name} is no number at the input "
            f"{bad.input:g}. {remedy}"
        )


def input_notes(model: Model, recordings: Sequence[Recording]) -> list[str]:
    """What the user must know of a fitted model, under the inputs that it was fitted to."""
    notes = unit_notes(model, recordings)
    if bad := _bad_rate(model, recordings, np.ones(1)):
        notes.append(
            f"The fitted rate of {bad.transition} is negative: {bad.rate:.3g} per ms at the input "
            f"{bad.input:g}. No channel has such a rate, so check its formula and the input."
        )
    return notes


def _bad_rate(model: Model, recordings: Sequence[Recording], scale: np.ndarray) -> BadRate | None:
    theta = Layout(model).vector().detach().cpu() * torch.from_numpy(scale)
    found = (bad_rate(model, theta, torch.from_numpy(r.stimulus.input)) for r in recordings)
    return min(filter(None, found), key=lambda bad: not np.isnan(bad.rate), default=None)
