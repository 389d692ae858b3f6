"""The electronics of a simulated rig: the pipette's series resistance and the amplifier's filter.

Rehearsals test the fits, so nothing here is shared with the code that fits a rig. Signals are taken
to be linear between their samples. Holding each sample would add half a step of delay.
"""

from functools import cache

import numpy as np
from scipy import signal
from scipy.linalg import lapack

from odesim.hardware.virtual.artefacts import Artefacts
from odesim.portable import complex_exp
from odesim.recording import Array

_POLES = 4  # of the output filter in common patch-clamp amplifiers
_MEMBRANE_MOHM = 500.0  # in the dark; the value of the usual model cell


def through_clamp(current: Array, step_ms: float, rig: Artefacts, na_per_unit: float) -> Array:
    """The current in the pipette, given the `current` that a perfect clamp would record.

    The membrane obeys C dV/dt = (Vcmd − V)/Rs − g(t)(V − E), and the pipette carries
    I = (Vcmd − V)/Rs. With y = g(t)(Vcmd − E), that is Rs C dI/dt = y − (1 + Rs g) I. The circuit
    has settled before the first sample.
    """
    if not rig.series_mohm:
        return current
    load = 1 + rig.series_mohm * np.abs(current) * na_per_unit / rig.driving_mv  # MΩ·nA is mV
    settled = current / load
    if not (tau_ms := _tau_ms(rig)):
        return settled
    exponent = -step_ms / tau_ms * (load[:-1] + load[1:]) / 2
    kept, of_last, of_next = _relaxation(exponent)
    # The decay differs from step to step, which no SciPy filter allows. As a bidiagonal system,
    # the recurrence still runs in compiled code.
    bands = np.stack([np.ones(len(current)), np.append(-kept, 0.0)])
    driven = np.append(settled[0], of_last * settled[:-1] + of_next * settled[1:])
    return lapack.dtbtrs(bands, driven, uplo="L", diag="U")[0]


def through_filter(current: Array, step_ms: float, filter_hz: float | None) -> Array:
    """The output of the Bessel filter, which has settled before the first sample."""
    if not filter_hz:
        return current
    change, filtered = current - current[0], np.full(len(current), current[0])
    # One recurrence of fourth order would lose its digits at a fine step, so each pole has its own.
    for residue, pole in _partial_fractions():
        kept, of_last, of_next = _relaxation(pole * _radians_per_ms(filter_hz) * step_ms)
        mode = signal.lfilter([of_next, of_last], [1, -kept], change)
        filtered += 2 * (-residue / pole * mode).real
    return filtered


def answer_to_command(steps_mv: Array, dt: float, rig: Artefacts) -> Array:
    """The filtered current in nA when the command is held `steps_mv` from the holding potential.

    In the dark the circuit is linear and the card holds each sample, so this is exact.
    """
    # The admittance of the pipette in series with the membrane, in µS, as polynomials in s.
    numerator, denominator = [1.0], [rig.series_mohm + _MEMBRANE_MOHM]
    if tau_ms := _tau_ms(rig):
        numerator = [_MEMBRANE_MOHM * rig.membrane_pf / 1000, *numerator]
        denominator = [_MEMBRANE_MOHM * tau_ms, *denominator]
    if rig.filter_hz:
        b, a = signal.bessel(_POLES, _radians_per_ms(rig.filter_hz), analog=True, norm="mag")
        numerator, denominator = np.polymul(numerator, b), np.polymul(denominator, a)
    residues, poles, direct = signal.residue(numerator, denominator)
    current = steps_mv * direct.sum()
    for residue, pole in zip(residues, poles, strict=True):
        held = [0, residue * np.expm1(pole * dt) / pole]
        current += signal.lfilter(held, [1, -complex_exp(pole * dt)], steps_mv).real
    return current


def _tau_ms(rig: Artefacts) -> float:
    return rig.series_mohm * rig.membrane_pf / 1000  # MΩ·pF is µs


def _radians_per_ms(frequency_hz: float) -> float:
    return 2 * np.pi * frequency_hz / 1000


def _relaxation(exponent: Array) -> tuple[Array, Array, Array]:
    """The exact step of x' = k (target − x) for a target that moves linearly, given −k·step.

    The new x is the sum of the old x, the old target and the new target, with these weights.
    """
    change = np.expm1(exponent)
    kept, mean = 1 + change, change / exponent
    return kept, mean - kept, 1 - mean


@cache
def _partial_fractions() -> list[tuple[Array, Array]]:
    """The residue and pole of one of each conjugate pair, for a -3 dB point of 1 rad/ms."""
    residues, poles, _ = signal.residue(*signal.bessel(_POLES, 1.0, analog=True, norm="mag"))
    return [pair for pair in zip(residues, poles, strict=True) if pair[1].imag > 0]
