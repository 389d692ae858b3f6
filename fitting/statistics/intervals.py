"""Intervals for a fit's parameters, and bands for its predictions.

The model is linearised about the fit, in the coordinates that fits move in. The covariance is the
sandwich of least squares, so the noise may be correlated, and with repeats it may vary in time.
The rig's values are uncertain too, within their limits, and widen the intervals accordingly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import torch
from scipy.special import stdtrit

from odesim.errors import InputError, check_number
from odesim.fitting.coordinates import Coordinates
from odesim.fitting.result import Fit
from odesim.fitting.statistics import identifiability
from odesim.fitting.statistics.correlation import (
    autocovariance,
    lagged_sums,
    long_run,
    repeat_scores,
    stationary_scatter,
)
from odesim.fitting.statistics.noise import binned, departures
from odesim.fitting.statistics.residuals import split_repeats
from odesim.models.units import recordings_for
from odesim.prediction.experiment import Experiment
from odesim.prediction.predictor import Predictor
from odesim.recording import Array, Recording, Stimulus

_MOST_SAMPLES = 400_000  # more are averaged in bins, which can only widen an interval
_SOLVER_ERROR = 1e-7  # of the output's size: the least noise that is assumed
_NULL = 1e-13  # an eigenvalue of the normalised information that is only rounding
_UNKNOWN = 100.0  # the deviation along a direction that changes no output
_RESTORATIONS = 4
# The rig's stages join the samples by straight lines. Without any noise, that moved a rate of
# ChR2-like cells sampled at 10 kHz by about this share.
_RIG_ERROR = 0.0015
# If an artefact that was left out is real, the truth scatters about the moved fit. An interval must
# then span that move and 1.6 deviations more. This divisor gives that to within a tenth, for moves
# up to the 3.7 deviations at which the artefact would have been kept.
_MOVE_PER_DEVIATION = 1.4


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
        slopes = self._scatter.next_slopes(stimulus)
        widths = self._scatter.half_widths(
            slopes.reshape(len(slopes) * slopes.shape[1], slopes.shape[2]), self.level
        )
        return widths.reshape(len(stimulus), *([-1] if slopes.shape[1] > 1 else []))


@torch.inference_mode(False)
def uncertainty(
    fit: Fit, recordings: Recording | Sequence[Recording], level: float = 0.95
) -> Uncertainty:
    """How well these recordings, which the fit was made to, fix its parameters."""
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    check_number("level", level, at_least=0.5, at_most=0.9999)
    if [r.output.shape for r in recordings] != [p.shape for p in fit.predictions]:
        raise InputError("These are not the recordings of this fit. Give the ones it was made to.")
    if fit.observation.tells_repeats_apart:  # its values rest on each repeat, given here or not
        recordings = list(fit.recordings)
    recordings = recordings_for(fit.model, recordings)
    coordinates, scatter = Coordinates(fit.model), _Scatter(fit, recordings)
    unidentified, intervals, combinations = identifiability.sort_out(
        coordinates,
        lambda rows: scatter.half_widths(np.pad(rows, ((0, 0), (0, scatter.artefacts))), level),
        at_bound=fit.at_bound,
    )
    statement = identifiability.statement(list(intervals), unidentified, list(combinations))
    return Uncertainty(
        intervals, unidentified, combinations, statement, level, scatter.source, fit, scatter
    )


class _Scatter:
    """How the fitted coordinates, the artefacts' last, would scatter over repeated experiments."""

    def __init__(self, fit: Fit, recordings: Sequence[Recording]) -> None:
        self.coordinates, rig = Coordinates(fit.model), fit.uncertain_rig(recordings)
        self.replay = replace(fit.replay, observation=rig.observation)
        self.artefacts = len(rig.slopes)
        self.scale = torch.cat([self.coordinates.own_slopes, rig.slopes])
        width = -(-sum(map(len, recordings)) // _MOST_SAMPLES)
        #: The derivatives of each recording's mean, and of its repeats' departures from that.
        slopes, apart = ([binned(p, width) for p in parts] for parts in self._slopes(recordings))
        plain = fit.without_artefacts(recordings)
        noise, covariance = fit.noise(recordings)
        peak = max(np.abs(r.output[r.counted]).max() for r in recordings)
        self.floor = (_SOLVER_ERROR * peak) ** 2

        # The limits on the rig count as one measurement of each of its values.
        weight = math.sqrt(max(fit.rmse**2, self.floor) / width) if fit.rmse < math.inf else 0.0
        prior = np.diag(np.pad(1 / rig.deviations.numpy(), (fit.complexity, 0)))
        information = sum(np.tensordot(p, p, ([0, 1], [0, 1])) for p in (*slopes, *apart))
        information = information + np.square(weight * prior)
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

        repeats = [d for r in plain if (d := departures(r)) is not None]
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
        if prior.any() and seen.any() and fit.rmse < math.inf:
            self.blocks.append(((weight**2 * prior @ self.moves)[None], math.inf))
            self._allow_for_the_rig(fit, recordings, basis, [p @ self.moves for p in apart], width)
        #: The deviation that each coordinate has from the rig's model alone.
        self.inexact = np.zeros(len(self.scale))
        self.inexact[: fit.complexity] = _RIG_ERROR * self.coordinates.logarithmic.numpy()
        self.inexact *= fit.observation.has("lag_ms", "known_filter_ms", "known_clamp_ms")

    def _allow_for_the_rig(
        self,
        fit: Fit,
        recordings: Sequence[Recording],
        basis: Sequence[Array],
        apart: Sequence[Array],
        width: int,
    ) -> None:
        """Add the noise in the differences between repeats, which have the basis `apart`. And
        reach as far as the fit would have moved had it kept every artefact."""
        experiment, residuals = Experiment.of(recordings, True), fit.residuals(recordings)
        means, left = (
            [binned(e, width) for e in part] for part in split_repeats(experiment, residuals)
        )
        pairs = [*zip(basis, means, strict=True), *zip(apart, left, strict=False)]
        move = np.sum([np.tensordot(e, part, 2) for part, e in pairs], axis=0)
        self.blocks.append((move[None, None] / _MOVE_PER_DEVIATION, math.inf))
        if apart:
            noise = autocovariance([e / math.sqrt(1 - 1 / e.shape[1]) for e in left])
            self.blocks.append((_root(stationary_scatter(apart, noise)), math.inf))

    def next_slopes(self, stimulus: Stimulus) -> Array:
        """Of the next recording: (samples, outputs, coordinates)."""
        slopes = self.replay.slopes(stimulus, self.coordinates.free)
        return (slopes.nan_to_num(0, 0, 0) * self.scale).numpy()

    def _slopes(self, recordings: Sequence[Recording]) -> tuple[list[Array], list[Array]]:
        replay, rig = self.replay, self.replay.observation
        experiment = Experiment.of(recordings, rig.tells_repeats_apart)
        how = self.coordinates.free, replay.solver, replay.method
        # Without memory, one recording's derivatives at a time are enough.
        groups = groupby(experiment.sweeps, lambda s: 0 if rig.has("retention") else s.recording)
        means, apart = list[Array](), list[Array]()
        for part in (Experiment(tuple(sweeps)) for _, sweeps in groups):
            predictor, slopes = Predictor(replay.model, part, rig, *how), []
            for v, projection in zip(
                predictor.jacobians(predictor.theta), predictor.projections, strict=True
            ):
                one = (v[0, ..., :-1].nan_to_num(0, 0, 0) * self.scale).numpy()
                slopes.append(one - projection(one) if rig.baseline.terms else one)
            mean, departed = split_repeats(part, slopes)
            means, apart = means + mean, apart + departed
        return means, apart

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
        variance += np.square(contrasts) @ np.square(self.inexact)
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
    return _root(stationary_scatter(basis, covariance)), max(freedom, 2.0)


def _root(covariance: Array) -> Array:
    """As one block of rows whose products sum to it."""
    strengths, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(strengths.clip(0))).T[None]
