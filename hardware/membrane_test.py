"""The test pulse: series resistance and capacitance from the current after a small voltage step.

The cell is taken to be one compartment behind the pipette, so its current jumps by step / Rs and
then decays. The amplifier's filter blunts that peak, often to a fraction. So the whole filtered
response is fitted, with the filter's corner and a delay as further unknowns.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from odesim.portable import complex_exp
from odesim.recording import Amplifier, Array

# 21 cycles in half a second share no harmonic with mains of 50 or 60 Hz, so hum averages out.
_CYCLES, _TRAIN_MS = 21, 500.0
_BEFORE_MS = 1.0  # of each step, to show the level from which it starts
_LEAST_PF = 3.0  # below any whole cell; what compensation leaves, or a bare pipette, is smaller
_CLEAR = 8.0  # a transient counts if it is this many times the noise of the average
_MOST_ERROR = 0.03  # the relative standard error; three of them stay within a tenth
_MOST_MISFIT = 0.01  # of the transient's peak, as RMS beyond the noise
# The least product of decay time and corner frequency. At 0.08 the decay is 0.6 of the filter's own
# spread in time. A shorter one shows only in details in which real filters differ.
_RESOLVED = 0.08
_BRIEFEST_MS = 0.025  # a command can take 20 µs to settle, which would pass for a decay
_SETTLES = 6  # decay times, which leave 0.25% of the transient
_WIDEST_CORNER = 0.3  # of the sample rate; a wider filter rises within one sample
_ABSENT = (
    "no transient stands out from the noise. That is right with whole-cell compensation on, or "
    "without a cell. Otherwise check the cable to the amplifier's command input."
)
_MISSHAPEN = (
    "the transient is not that of one compact cell behind a four-pole Bessel filter. Cancel the "
    "pipette's capacitance and turn whole-cell compensation off, or else state "
    "amplifier.series_mohm and amplifier.membrane_pf."
)


@dataclass(frozen=True)
class MembraneTest:
    """What the test pulse found. If it could not establish the values, they are None.

    Attributes:
        summary: The finding in words, with the cause and remedy if there are no values.
        series_mohm: The series resistance, in MΩ.
        membrane_pf: The cell's capacitance, in pF.
        filter_hz: The -3 dB point of the four-pole Bessel filter that fits the transient.
    """

    summary: str
    series_mohm: float | None = None
    membrane_pf: float | None = None
    filter_hz: float | None = None

    @classmethod
    def failed(cls, cause: str) -> "MembraneTest":
        """A test without values. `cause` ends the summary's sentence."""
        return cls(f"The test pulse gives no series resistance or capacitance: {cause}")

    @property
    def amplifier(self) -> Amplifier | None:
        """The values as a recording carries them, or None if there are none."""
        if self.membrane_pf is None:
            return None
        return Amplifier(None, self.series_mohm, self.membrane_pf, source="measured")


def pulse_train(dt: float) -> Array:
    """The command at a sample step of `dt` ms: 1 during each step, and 0 before and after."""
    half = round(_TRAIN_MS / _CYCLES / 2 / dt)
    return np.repeat([0.0, *[1.0, 0.0] * _CYCLES], half)


def analyse(current_na: Array, dt: float, step_mv: float) -> MembraneTest:
    """Measure the clamp from its answer to `pulse_train(dt)`.

    Args:
        current_na: The recorded current, in nA, with one sample for each of the train's.
        dt: The sample step, in ms.
        step_mv: The size of the steps, with its sign.

    Returns:
        Both values, or neither and the reason.
    """
    half, before = len(current_na) // (2 * _CYCLES + 1), round(_BEFORE_MS / dt)
    edges = current_na[half - before : -before].reshape(_CYCLES, 2, half)
    # Each step less its return has no holding current or drift left in it. The unit is µS.
    cycles = (edges[:, 0] - edges[:, 1]) / 2 / step_mv
    time, mean = (np.arange(half, dtype=np.float64) - before) * dt, cycles.mean(axis=0)
    noise = float(np.sqrt(cycles.var(axis=0, ddof=1).mean() / _CYCLES))
    transient = (mean - np.median(mean[half // 2 :]))[before:]
    peak = float(transient.max())
    # An input that merely copies the command lies below its final level, by the step itself.
    step = abs(np.median(mean[half // 2 :]) - mean[:before].mean())
    if peak <= max(_CLEAR * noise, step):
        if -transient.min() > max(_CLEAR * noise, 2 * step):
            return MembraneTest.failed(
                "the transient has the wrong sign. Check the sign of hardware.gain, and whether "
                "the capacitance is overcompensated."
            )
        return MembraneTest.failed(_ABSENT)

    fit = _fit(time, cycles, pipette=False)
    if fit.circuit[1] < _LEAST_PF:
        return MembraneTest.failed(_ABSENT)
    during = (time >= 0) & (time <= fit.delay_ms + 3 * fit.tau_ms + 1 / fit.corner_khz)
    misfit = np.sqrt(np.mean(fit.residual[during] ** 2))
    if misfit > np.hypot(_MOST_MISFIT * peak, 1.5 * noise) or _SETTLES * fit.tau_ms > time[-1]:
        return MembraneTest.failed(_MISSHAPEN)
    if cause := _why_unresolved(fit, dt):
        return MembraneTest.failed(cause)
    # Charge on the pipette's wall hides in the peak with little misfit, but moves the values.
    wider = _fit(time, cycles, pipette=True)
    moved = np.abs(wider.circuit - fit.circuit)
    if (moved > np.maximum(3 * _MOST_ERROR * fit.circuit, 4 * wider.errors)).any():
        return MembraneTest.failed(_MISSHAPEN)
    series, capacitance = map(float, fit.circuit)
    return MembraneTest(
        f"The test pulse gives a series resistance of {series:.3g} MΩ and a capacitance of "
        f"{capacitance:.3g} pF.",
        series,
        capacitance,
        1000 * fit.corner_khz if fit.corner_khz * dt <= _WIDEST_CORNER else None,
    )


@dataclass(frozen=True, eq=False)
class _Fit:
    """`circuit` is the series resistance (MΩ) and capacitance (pF), with standard `errors`."""

    circuit: Array
    errors: Array
    tau_ms: float
    corner_khz: float
    delay_ms: float
    residual: Array


def _why_unresolved(fit: _Fit, dt: float) -> str | None:
    """What keeps a sound fit from fixing the values, with the remedy; or None."""
    if fit.corner_khz * dt > _WIDEST_CORNER and dt > _MOST_ERROR * fit.tau_ms:
        return (
            "its peak falls between the card's samples. Set the amplifier's filter to "
            f"{0.1 / dt:.3g} kHz or less."
        )
    if fit.tau_ms < _BRIEFEST_MS:
        return "the decay is too brief to measure. So fast a clamp adds next to no lag."
    if fit.tau_ms * fit.corner_khz < _RESOLVED:
        return "the decay is too brief for the amplifier's filter. Set that filter higher."
    if not (fit.errors <= _MOST_ERROR * fit.circuit).all():
        return (
            "the transient is too noisy. Lower the noise, or set a larger hardware.test_pulse_mv."
        )
    return None


def _fit(time: Array, cycles: Array, *, pipette: bool) -> _Fit:
    """Fit the mean of the cycles, with or without a capacitance of the pipette itself.

    The search is over the logarithms of the decay time (ms) and of the corner (kHz), and the
    delay (ms). The weights of `_shapes` follow from those by linear least squares.
    """
    from scipy.optimize import approx_fprime, least_squares

    mean = cycles.mean(axis=0)

    def with_weights(searched: Array) -> Array:
        shapes = _shapes(time, searched, pipette)
        return np.append(searched, np.linalg.lstsq(shapes, mean, rcond=None)[0])

    def residual(values: Array) -> Array:
        return _shapes(time, values[:3], pipette) @ values[3:] - mean

    # A short decay behind a slow filter resembles the reverse, so the search starts from both.
    dt = time[1] - time[0]
    limits = [np.log(1e-3), np.log(0.1), -dt], [np.log(20.0), np.log(200.0), _BEFORE_MS]
    fits = [
        least_squares(lambda x: residual(with_weights(x)), start, bounds=limits, max_nfev=40)
        for start in product(np.log([0.03, 0.3]), np.log([1.5, 8.0]), [0.01])
    ]
    values = with_weights(min(fits, key=lambda fit: fit.cost).x)
    # Each cycle pulls the values its own way, and that scatter holds for noise of any colour.
    pulls = (cycles - mean) @ np.linalg.pinv(approx_fprime(values, residual, 1e-7)).T
    each = pulls @ approx_fprime(values, _circuit, 1e-7).T
    errors = each.std(axis=0, ddof=1) / _CYCLES**0.5
    tau_ms, corner_khz = map(float, np.exp(values[:2]))
    return _Fit(_circuit(values), errors, tau_ms, corner_khz, values[2], residual(values))


def _circuit(values: Array) -> Array:
    """The series resistance in MΩ and the capacitance in pF, from the values of `_fit`."""
    tau_ms, (decaying, steady) = np.exp(values[0]), values[3:5]
    jump = decaying + steady
    # The membrane's own conductance takes a share of the step, and shortens the decay.
    return np.array([1 / jump, 1000 * tau_ms * jump**2 / decaying])


def _shapes(time: Array, searched: Array, pipette: bool) -> Array:
    """As columns: a filtered decay and step, a constant, and for the pipette a filtered impulse."""
    rate, radians = np.exp(-searched[0]), 2 * np.pi * np.exp(searched[1])
    residues, poles = (radians * part for part in _bessel())
    since = (time - searched[2]).clip(0)[:, None]
    modes = complex_exp(poles * since)
    decay = (modes - np.exp(-rate * since)) @ (residues / (poles + rate))
    step = (modes - 1) @ (residues / poles)
    shapes = [decay, step, np.ones(len(time)), *[modes @ residues] * pipette]
    return np.stack(shapes, axis=1).real


@cache
def _bessel() -> tuple[Array, Array]:
    """The residues and poles of a four-pole Bessel filter with its -3 dB point at 1 rad/ms."""
    from scipy import signal

    return signal.residue(*signal.bessel(4, 1.0, analog=True, norm="mag"))[:2]
