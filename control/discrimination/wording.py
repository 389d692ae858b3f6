"""The phrases that verdicts are made of."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from odesim.control.discrimination.evidence import Evidence
from odesim.recording import Recording

if TYPE_CHECKING:
    from odesim.fitting.result import Fit


def amount(value: float, like: Recording) -> str:
    """A value in the unit of the recording's output."""
    return f"{value:.3g} {like.channel.unit}".strip()


def listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def failed_fits(fits: Mapping[str, "Fit"], what: str) -> str:
    """What must come first in a "ranking" or a "verdict" that rests on these fits."""
    warnings = [fit.warning for fit in fits.values() if fit.warning]
    return f"This {what} is in doubt. {' '.join(warnings)}" if warnings else ""


def odds(log_odds: float) -> str:
    # Beyond this the figure would say more about the noise model than about the cell.
    if log_odds > math.log(1e9):
        return "over a billion to 1"
    return f"{float(f'{math.exp(log_odds):.2g}'):,.0f} to 1"


def above_noise(evidence: Evidence, name: str, like: Recording) -> str:
    """How a fit's error compares with the noise, in figures that a reader can check."""
    error, noise = evidence.fitted.rmse[name], evidence.fitted.noise
    start = (
        f"Its fit has an error of {amount(error, like)} against a noise of "
        f"{amount(noise.deviation, like)} (from {noise.source})"
    )
    sure = evidence.fitted.misfit(name) / evidence.signal_range
    seen = math.sqrt(max(0.0, error * error - noise.variance)) / evidence.signal_range
    if sure > seen:
        return (
            f"{start}. But at time scales with less noise it leaves a misfit of at least "
            f"{share(sure)} of the signal's range"
        )
    if not seen:
        return f"{start}, which leaves no misfit"
    sentence = f"{start}, which leaves a misfit of {share(seen)} of the signal's range"
    # The test of adequacy gives the model the benefit of the doubt, and so uses this lower figure.
    if sure < 0.9 * seen:
        doubt = f"at least {share(sure)}" if sure else "though it may all be noise"
        sentence += f" ({doubt}, given how well the noise is known)"
    return sentence


def share(value: float) -> str:
    """A percentage, with two digits even if it is small."""
    return f"{value:.2%}" if value >= 1e-3 else f"{100 * value:.2g}%"
