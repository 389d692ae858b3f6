"""Intervals for a fit's parameters, and bands for its predictions.

The model is linearised about the fit, in the coordinates that fits move in. The covariance is the
sandwich of least squares, so the noise may be correlated, and with repeats it may vary in time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.special import stdtrit

from odesim.errors import InputError, check_number
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.objective import delayed
from odesim.fitting.result import Fit
from odesim.fitting.statistics import identifiability
from odesim.fitting.statistics.correlation import (
    autocovariance,
    lagged_sums,
    long_run,
    repeat_scores,
    stationary_scatter,
)
from odesim.fitting.statistics.noise import binned, departures, measure_noise
from odesim.recording import Array, Recording, Stimulus
from odesim.solvers.sensitivity import Sensitivities, Sweep

_MOST_SAMPLES = 400_000  # more are averaged in bins, which can only widen an interval
_SOLVER_ERROR = 1e-7  # of the output's size: the least noise that is assumed
_NULL = 1e-13  # an eigenvalue of the normalised information that is only rounding
_UNKNOWN = 100.0  # the deviation along a direction that changes no output
_RESTORATIONS = 4


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """
    Attributes:
        intervals: (low, high) for each parameter that the data identify.
        unidentified: The other free parameters.
        combinations: Products and ratios of those that the data do fix, with their intervals.
        statement: The same in plain words.
        level: The share of experiments in which an interval or band should hold the truth.
        source: "repeats", or "the residuals" if there are none or the model misses the data.
    """

    intervals: dict[str, tuple[float, float]]
    unidentified: tuple[str, ...]
    combinations: dict[str, tuple[float, float]]
    statement: str
    level: float
    source: str
    _fit: Fit = field(repr=False)
    _scatter: "_Scatter" = field(repr=False)

    def band(self, stimulus: Stimulus) -> Array:
        """The half-width about `fit.predict(stimulus)` at each sample, without the noise."""
        slopes = _jacobian(self._fit, stimulus, len(self._fit.gains) - 1)
        widths = self._scatter.half_widths(
            slopes.reshape(len(slopes) * slopes.shape[1], slopes.shape[2]), self.level
        )
        return widths.reshape(len(stimulus), *([-1] if slopes.shape[1] > 1 else []))


def uncertainty(
    fit: Fit, recordings: Recording | Sequence[Recording], level: float = 0.95
) -> Uncertainty:
    """How well these recordings, which the fit was made to, fix its parameters."""
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    check_number("level", level, at_least=0.5, at_most=0.9999)
    if [r.output.shape for r in recordings] != [p.shape for p in fit.predictions]:
        raise InputError("These are not the recordings of this fit. Give the ones it was made to.")
    coordinates, scatter = Coordinates(fit.model), _Scatter(fit, recordings)
    unidentified, intervals, combinations = identifiability.sort_out(
        coordinates,
        lambda rows: scatter.half_widths(np.pad(rows, ((0, 0), (0, scatter.artefacts))), level),
        at_bound=[name for name, flag in fit.flags.items() if "bound" in flag],
    )
    statement = identifiability.statement(list(intervals), unidentified, list(combinations))
    return Uncertainty(
        intervals, unidentified, combinations, statement, level, scatter.source, fit, scatter
    )


class _Scatter:
    """How the fitted coordinates, the artefacts' last, would scatter over repeated experiments."""

    def __init__(self, fit: Fit, recordings: Sequence[Recording]) -> None:
        width = -(-sum(map(len, recordings)) // _MOST_SAMPLES)
        slopes = [
            binned(_jacobian(fit, r.stimulus, n)[r.counted], width)
            for n, r in enumerate(recordings)
        ]
        self.artefacts = slopes[0].shape[-1] - fit.complexity
        information = sum(np.tensordot(part, part, ([0, 1], [0, 1])) for part in slopes)
        size = np.sqrt(np.diagonal(information))
        size = size.clip(1e-8 * size.max(initial=1e-140))
        strengths, axes = np.linalg.eigh(information / size / size[:, None])
        seen, axes = strengths > _NULL * strengths.max(initial=1), axes / size[:, None]
        samples = sum(r.output[r.counted].size for r in recordings)
        seen &= samples > 2 * len(seen)  # with fewer, a fit can absorb its noise whole
        self.null = np.linalg.qr(axes[:, ~seen])[0]
        #: Turns the projections of noise on the orthonormal `basis` into moves of the coordinates.
        self.moves = axes[:, seen] / np.sqrt(strengths[seen])
        basis = [part @ self.moves for part in slopes]

        noise, covariance = measure_noise(recordings)
        repeats = [d for r in recordings if (d := departures(r)) is not None]
        #: Roots (blocks of time, rows, basis) of shares of the covariance, which are smaller than
        #: the shares themselves, and the degrees of freedom of each block.
        self.blocks: list[tuple[Array, float]] = []
        if len(repeats) == len(recordings) and not noise.least_misfit(fit.rmse, samples):
            self.source = "repeats"
            for part, d in zip(basis, repeats, strict=True):
                d = np.moveaxis(binned(np.moveaxis(d, 0, 1), width), 0, 1)
                scores = repeat_scores(part, d, covariance[::width])
                self.blocks.append((scores, len(d) - 1))
        else:
            self.source = "the residuals"
            pairs = zip(recordings, fit.predictions, strict=True)
            residuals = [
                binned(np.nan_to_num(r.residual(p), posinf=0, neginf=0), width) for r, p in pairs
            ]
            self.blocks = [_from_residuals(basis, residuals)] if seen.any() else []
        peak = max(np.abs(r.output[r.counted]).max() for r in recordings)
        self.floor = (_SOLVER_ERROR * peak) ** 2

    def half_widths(self, contrasts: Array, level: float) -> Array:
        """Of the intervals for contrasts (rows, coordinates), by Student's t."""
        along = contrasts @ self.moves
        variance, squares = np.full(len(along), 1e-150), np.full(len(along), 1e-300)
        for roots, freedom in self.blocks:
            for root in roots:
                part = np.square(along @ root.T).sum(axis=1).clip(0, 1e150)
                variance += part
                squares += part**2 / (freedom + 2)
        # Satterthwaite's degrees of freedom, less the bias from using estimated shares.
        effective = (variance**2 / squares - 2).clip(1, 1e6)
        variance += self.floor * np.square(along).sum(axis=1)
        variance += np.square(_UNKNOWN * contrasts @ self.null).sum(axis=1)
        return stdtrit(effective, (1 + level) / 2) * np.sqrt(variance)


def _from_residuals(basis: Sequence[Array], residuals: Sequence[Array]) -> tuple[Array, float]:
    """The fit has absorbed just that part of the noise which moves it. With slow noise that is
    much, so the part that it is expected to have absorbed is put back, a few times over."""
    covariance = autocovariance(residuals)
    for _ in range(_RESTORATIONS):
        strengths, axes = np.linalg.eigh(stationary_scatter(basis, covariance))
        absorbed = lagged_sums([part @ (axes * np.sqrt(strengths.clip(0))) for part in basis])
        covariance = autocovariance(residuals, absorbed)
    span = long_run(covariance) / covariance[0] if covariance[0] else 1.0
    freedom = sum(part.size for part in residuals) / (2 * span)
    strengths, axes = np.linalg.eigh(stationary_scatter(basis, covariance))
    return (axes * np.sqrt(strengths.clip(0))).T[None], max(freedom, 2.0)


def _jacobian(fit: Fit, stimulus: Stimulus, place: int) -> Array:
    """Of the trace of the recording at that place: (samples, outputs, coordinates)."""
    coordinates, how, count = Coordinates(fit.model), fit.settings, len(stimulus)
    nothing = np.zeros((count, len(fit.model.outputs)))
    sweep = Sweep(np.full(count, stimulus.dt), stimulus.input, nothing, np.ones(count))
    sensitivities = Sensitivities(fit.model, coordinates.free, [sweep], how.solver, how.method)
    v = sensitivities.jacobian(coordinates.own[None]).nan_to_num_(0, 0, 0).mul_(fit.gains[place])
    v[..., :-1] *= coordinates.own_slopes
    extra = []
    if how.delay:
        lag = torch.tensor([fit.delay_ms], dtype=torch.float64)
        v, slope = delayed(v, torch.from_numpy(stimulus.time), lag)
        extra.append(-slope[..., -1:])
    if how.offset:
        peak = max(float(np.abs(trace).max()) for trace in fit.predictions)
        extra.append(torch.full_like(v[..., -1:], peak or 1.0))
    if how.gain:
        extra += [v[..., -1:] * (n == place) for n in range(1, len(fit.gains))]
    return (torch.cat([v[..., :-1], *extra], dim=-1) if extra else v[..., :-1])[0].numpy()
