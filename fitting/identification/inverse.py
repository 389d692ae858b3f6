"""Which channels a cell has, and how many, from its voltage and current."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from odesim.errors import InputError
from odesim.fitting.identification.estimate import (
    SINGULAR,
    Estimate,
    excitation,
    physical,
    select,
    solve,
)
from odesim.fitting.identification.library import library_of, neuron_of
from odesim.fitting.identification.regression import Regression, Sums
from odesim.fitting.identification.settings import SCHEMES, check_options
from odesim.models.base import Model
from odesim.models.neurons import Neuron
from odesim.models.neurons.membrane import Membrane
from odesim.recording import Array, Recording

_LOOSE = 0.1  # a relative standard error that is worth a remark
_SMOOTHING = 16  # samples, over which the differenced noise of the voltage largely cancels


@dataclass(frozen=True)
class ChannelTest:
    """A channel's conductance with the whole library in the regression, and how often chance
    would give an absent channel such coefficients."""

    present: bool
    g: float
    standard_error: float
    p_value: float


@dataclass(frozen=True, eq=False)
class Identification:
    """
    Attributes:
        outcome: "identified"; "singular" if the data cannot tell the regressors apart; or
            "unphysical" if the capacitance or a conductance comes out negative.
        parameters, standard_errors: C, and g_X and E_X of each channel that is present.
        channels: For every channel of the library.
        excitation: The least eigenvalue of the regressors' correlation matrix.
        snr_db: The power of dV/dt over that of the residual.
        misfit: The root mean square of the smoothed residual, over that of the smoothed dV/dt.
        voltage_noise: The white noise on the voltage that the residual shows, if any.
        estimator, scheme: Those that were used.
        notes: What went wrong or is doubtful, and what to change.
    """

    outcome: str
    excitation: float
    estimator: str
    scheme: str
    notes: tuple[str, ...]
    parameters: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    channels: dict[str, ChannelTest] = field(default_factory=dict)
    snr_db: float = math.nan
    misfit: float = math.inf
    voltage_noise: float = 0.0
    _source: tuple[Membrane, Sums, float] | None = field(default=None, repr=False)

    def neuron(self) -> Neuron:
        """The identified cell as a model, at rest."""
        if self.outcome != "identified" or not self._source:
            raise InputError(
                f"The outcome is {self.outcome}, so there is no neuron. See the notes."
            )
        return neuron_of(self._source[0], self.parameters, self._source[2])

    def history(self) -> dict[str, Array]:
        """The whole library's estimates from the first `samples` only, as those grow."""
        if not self._source:
            return {"samples": np.zeros(0)}
        library, sums, centre = self._source
        theta = solve(sums.products.cumsum(axis=0), list(range(sums.products.shape[1])))
        values = zip(_names(list(library.channels)), physical(theta, centre).T, strict=True)
        return {"samples": sums.counts.cumsum(), **dict(values)}


def identify(
    recordings: Recording | Sequence[Recording],
    library: Model | Sequence[Model],
    *,
    estimator: str = "auto",
    scheme: str = "auto",
    discard_ms: float | None = None,
    lag_ms: float = 0.0,
) -> Identification:
    """Each recording's input is the current into the cell, and its output is the voltage in mV.

    Args:
        library: Neurons whose channels the cell may have. Only their kinetics are used.
        estimator: "ls" is least squares. "iv" uses earlier samples as instruments, which removes
            the bias from noise on the voltage. "auto" uses "iv" if the residual shows such noise.
        scheme: "euler" for the paper's discrete-time cell, or for a cell in continuous time,
            "held" or "sampled" as its current is. "auto" takes the one that fits best.
        discard_ms: From the start of each recording. By default a tenth, and at most 500 ms.
        lag_ms: How old the instruments are: two samples at least, and more than the noise's memory.
    """
    check_options(estimator, scheme, discard_ms, lag_ms)
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    if not recordings or any(r.output.ndim + r.stimulus.input.ndim > 2 for r in recordings):
        raise InputError("Identification needs recordings of one current and one voltage.")
    kinetics = library_of([library] if isinstance(library, Model) else library)
    found = []
    for each in SCHEMES if scheme == "auto" else [scheme]:
        with np.errstate(over="ignore", invalid="ignore"):
            regression = Regression(recordings, kinetics, each, discard_ms)
            sums = regression.sums(lag_ms if estimator == "iv" else None)
        if np.abs(sums.products).max() < 1e100:
            found.append(_estimate(regression, sums, estimator, lag_ms))
    if not found:
        raise InputError(
            "The library's gates diverge on this voltage. Check that it is in mV"
            + (', or use scheme "auto", which is stable at any step.' if scheme == "euler" else ".")
        )
    return min(found, key=lambda each: each.misfit)


def _estimate(regression: Regression, sums: Sums, estimator: str, lag_ms: float) -> Identification:
    names, centre = list(regression.library.channels), regression.centre
    strength, parts = excitation(sums)
    used = "iv" if estimator == "iv" else "ls"
    if strength < SINGULAR:
        return Identification(
            "singular", strength, used, regression.scheme, _singular(names, parts)
        )
    whole = Estimate.of(sums, range(len(names)))
    snr_db, misfit, noise = _residual(regression, sums, whole)
    if noise and estimator == "auto":
        return _estimate(regression, regression.sums(lag_ms), "iv", lag_ms)
    chosen = select(sums, whole)
    kept = _names([names[i] for i in chosen.channels])
    values = dict(zip(kept, physical(chosen.theta, centre).tolist(), strict=True))
    errors = dict(zip(kept, chosen.standard_errors(centre).tolist(), strict=True))
    columns = physical(whole.theta, centre)[1:], whole.standard_errors(centre)[1:], whole.chances()
    channels = {
        name: ChannelTest(i in chosen.channels, *(float(column[i]) for column in columns))
        for i, name in enumerate(names)
    }
    negative = [key for key, value in values.items() if key[0] != "E" and not value > 0]
    notes = _remarks(values, errors, negative, misfit)
    if noise and used == "ls":
        notes.append(
            f"The voltage has about {noise:.2g} mV of noise, which biases least squares. Use "
            "estimator=iv."
        )
    return Identification(
        "unphysical" if negative else "identified",
        strength,
        used,
        regression.scheme,
        tuple(notes),
        values,
        errors,
        channels,
        snr_db,
        misfit,
        noise,
        (regression.library, sums, centre),
    )


def _names(channels: list[str]) -> list[str]:
    return ["C", *(f"{kind}_{name}" for kind in "gE" for name in channels)]


def _residual(regression: Regression, sums: Sums, estimate: Estimate) -> tuple[float, float, float]:
    """The signal-to-noise ratio in dB, the misfit, and the white noise on the voltage."""
    rows = np.concatenate(regression.probe, axis=1)
    target, residual = rows[-1], rows[-1] - estimate.theta @ rows[:-1]
    power = residual @ residual + 1e-300
    window = np.hanning(_SMOOTHING + 2)
    smooth = [np.linalg.norm(np.convolve(each, window, "valid")) for each in (residual, target)]
    # Differencing white noise of variance s² gives neighbours the covariance −s²/dt².
    shared = -(residual[1:] @ residual[:-1])
    shows = shared / power > 5 / math.sqrt(len(residual)) and power > 1e-16 * (target @ target)
    noise = math.sqrt(shared / len(residual)) * regression.sweeps[0].dt if shows else 0.0
    snr_db = 10 * math.log10(sums.power * np.count_nonzero(rows.any(axis=0)) / power + 1e-300)
    return snr_db, float(smooth[0] / (smooth[1] or 1.0)), noise


def _singular(names: list[str], parts: Array) -> tuple[str, ...]:
    labels = ["the current", *names, *names]
    involved = dict.fromkeys(name for name, part in zip(labels, parts, strict=True) if part > 0.01)
    remedy = (
        "The current must vary on its own: record with a richer command (in a simulation, raise "
        "clamp.sigma)."
        if parts[0] > 0.01
        else "Drop one of two channels that act alike, or move the voltage over the range in which "
        "they open (in a simulation, clamp.mean and clamp.sigma)."
    )
    return (f"The excitation is not persistent: the data confound {', '.join(involved)}. {remedy}",)


def _remarks(
    values: dict[str, float], errors: dict[str, float], negative: list[str], misfit: float
) -> list[str]:
    notes = []
    if "C" in negative:
        notes.append(
            "The capacitance comes out negative. Check which signal is the voltage, and that a "
            "positive current flows into the cell."
        )
    elif negative:
        notes.append(
            f"{', '.join(negative)} came out negative, so the library lacks the cell's kinetics. "
            "Give another library."
        )
    if loose := [k for k, v in values.items() if k[0] != "E" and errors[k] > _LOOSE * abs(v)]:
        notes.append(
            f"The standard error of {', '.join(loose)} is over {_LOOSE:.0%}. Record for longer, or "
            "move the voltage over a wider range (in a simulation, clamp.sigma)."
        )
    if misfit > 0.2:
        notes.append(
            f"The residual is {misfit:.0%} of dV/dt. Unless that is noise, the library lacks the "
            "cell's kinetics, and the estimates are not to be trusted."
        )
    return notes
