"""What a fit gives back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from odesim.fitting.objective import delayed
from odesim.fitting.search.problem import Search
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.recording import Array, Recording, Stimulus
from odesim.solvers import respond

# A parameter whose standard error passes this factor is flagged.
_LOOSE = 10.0
_MOST_RUN_UP = 1.25
_SLIGHT_OFFSET = 0.005  # of the output's size


@dataclass(frozen=True, eq=False)
class Fit:
    """
    Attributes:
        model: A copy of the model with the fitted values, in the data's units.
        rmse: Over all samples that count, in the output's unit.
        flags: For each parameter that should not be trusted, the reason.
        delay_ms, offset, gains: The rig's artefacts: 0, 0 and ones unless they were fitted.
        predictions: The fitted trace of each recording, artefacts included.
        notes: Remarks for the user.
        minima: The free parameters (rows, free) at the best distinct minima, best first. A refit
            starts from them.
    """

    model: Model
    rmse: float
    flags: dict[str, str]
    delay_ms: float
    offset: float
    gains: tuple[float, ...]
    predictions: tuple[Array, ...] = field(repr=False)
    notes: tuple[str, ...]
    settings: FitSettings = field(repr=False)
    minima: Tensor = field(repr=False)

    @property
    def parameters(self) -> dict[str, float]:
        return self.model.values()

    @property
    def complexity(self) -> int:
        """The number of the model's parameters that were free."""
        return self.minima.shape[1]

    def predict(self, stimulus: Stimulus) -> Array:
        """What the rig would record next, so with the newest recording's gain."""
        return _trace(
            self.model, self.settings, stimulus, self.delay_ms, self.offset, self.gains[-1]
        )


def _trace(
    model: Model,
    settings: FitSettings,
    stimulus: Stimulus,
    delay: float,
    offset: float,
    gain: float,
) -> Array:
    y = respond(model, stimulus, solver=settings.solver, method=settings.method)
    if delay:
        time, lag = torch.from_numpy(stimulus.time), torch.tensor([delay], dtype=torch.float64)
        y = delayed(torch.from_numpy(y)[None], time, lag)[0][0].numpy()
    return gain * y + offset


def rmse(recordings: Sequence[Recording], predictions: Sequence[Array]) -> float:
    """Over all samples that count. It is infinite if a prediction diverged."""
    residuals = [r.residual(p) for r, p in zip(recordings, predictions, strict=True)]
    with np.errstate(over="ignore", invalid="ignore"):
        mean = sum(np.square(r).sum() for r in residuals) / sum(r.size for r in residuals)
    return math.sqrt(mean) if math.isfinite(mean) else math.inf


def summarise(search: Search, z: Tensor, gram: Tensor) -> Fit:
    """The fit at the first of the points z (rows, coordinates), which has that Gram matrix."""
    coordinates, recordings = search.coordinates, search.recordings
    minima = coordinates.values(z[:, : len(coordinates.free)])
    model = search.model.with_values(dict(zip(coordinates.names, minima[0].tolist(), strict=True)))
    found = search.artefacts.split(z[:1, minima.shape[1] :])
    delay, offset, gains = found[0].item(), found[1].item(), found[2][0].tolist()
    predictions = tuple(
        _trace(model, search.settings, recording.stimulus, delay, offset, gain)
        for recording, gain in zip(recordings, gains, strict=True)
    )
    error = rmse(recordings, predictions)
    flags = _flags(search, z[0], gram, error)
    return Fit(
        model,
        error,
        flags,
        delay,
        offset,
        tuple(gains),
        predictions,
        _notes(search, predictions, error) + _gain_notes(gains),
        search.settings,
        minima,
    )


def _notes(search: Search, predictions: Sequence[Array], error: float) -> tuple[str, ...]:
    name, recordings = search.model.name, search.recordings
    if error > 0.9 * rmse(recordings, [np.zeros_like(y) for y in predictions]):
        pairs = zip(recordings, predictions, strict=True)
        opposed = not sum(np.vdot(r.output[r.counted], y[r.counted]) for r, y in pairs) > 0
        advice = (
            "Parameters keep their signs, so check that its output has the sign of the data."
            if opposed
            else "Check that the response stands out from the noise."
        )
        return (f"{name} explains almost none of the signal. {advice}",)
    gap = 0.0 if search.settings.offset else _baseline_gap(recordings, predictions)
    if abs(gap) > _SLIGHT_OFFSET * search.artefacts.output_size:
        size = f"{gap:.3g} {recordings[0].channel.unit}".strip()
        return (
            f"Before the input changes, the data are {size} away from {name}. Subtract the holding "
            "current, or fit an offset (fit.offset=true).",
        )
    return ()


def _gain_notes(gains: Sequence[float]) -> tuple[str, ...]:
    if max(gains) <= _MOST_RUN_UP:
        return ()
    return (
        f"A recording's gain is {max(gains):.2g} times the first one's, which no rundown explains. "
        "Gains may stand in for the effect of the input's level, so compare a fit without them.",
    )


def _baseline_gap(recordings: Sequence[Recording], predictions: Sequence[Array]) -> float:
    """The mean residual before the first change of input, if it is clear of the noise there."""
    parts = []
    for recording, y in zip(recordings, predictions, strict=True):
        u = recording.stimulus.input.reshape(len(y), -1)
        lead = slice(int((u != u[0]).any(axis=1).argmax()))
        parts.append((recording.output[lead] - y[lead])[recording.counted[lead]].ravel())
    gaps = np.concatenate(parts)
    return float(gaps.mean()) if len(gaps) > 10 and abs(gaps.mean()) > 2 * gaps.std() else 0.0


def _flags(search: Search, z: Tensor, gram: Tensor, error: float) -> dict[str, str]:
    coordinates, (low, high) = search.coordinates, search.box
    names = coordinates.names + search.artefacts.names
    hessian = gram[:-1, :-1].nan_to_num(0, 0, 0)
    # Even a perfect fit cannot see what moves the output by less than the solver's own error.
    variance = max(error, 1e-7 * search.artefacts.output_size) ** 2
    strengths, directions = torch.linalg.eigh(hessian / variance)
    loose = (directions**2 / strengths.clamp(min=1e-6)).sum(1).sqrt() > math.log(_LOOSE)
    flags, at_lows, at_highs = {}, (z < low + 1e-3).tolist(), (z > high - 1e-3).tolist()
    for i, (name, at_low, at_high) in enumerate(zip(names, at_lows, at_highs, strict=True)):
        own = i < len(coordinates.names)
        if at_low or at_high:
            side = "lower" if at_low != (own and coordinates.unit[i] < 0) else "upper"
            flags[name] = f"at its {side} bound"
            if own and not (coordinates.low if at_low else coordinates.high)[i].isfinite():
                flags[name] = (
                    f"ran to the bound of the search, toward {'zero' if at_low else 'infinity'}"
                )
        elif own and loose[i] and coordinates.logarithmic[i]:
            flags[name] = f"not pinned down: the data leave it free by over {_LOOSE:g} times"
    return flags
