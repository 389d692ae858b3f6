"""The phrases that verdicts are made of."""

import math
from collections.abc import Sequence

from odesim.control.discrimination.evidence import Evidence
from odesim.recording import Recording


def amount(value: float, like: Recording) -> str:
    """A value in the unit of the recording's output."""
    return f"{value:.3g} {like.channel.unit}".strip()


def listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def odds(log_odds: float) -> str:
    # Beyond this the figure would say more about the noise model than about the cell.
    if log_odds > math.log(1e9):
        return "over a billion to 1"
    return f"{float(f'{math.exp(log_odds):.2g}'):,.0f} to 1"


def above_noise(evidence: Evidence, name: str, like: Recording) -> str:
    error, noise = evidence.fitted.rmse[name], evidence.fitted.noise
    share = evidence.fitted.misfit(name) / evidence.signal_range
    return (
        f"Its fit has an error of {amount(error, like)} against a noise of "
        f"{amount(noise.deviation, like)} (from {noise.source}), which leaves a misfit of "
        f"{share:.2%} of the signal's range"
    )
