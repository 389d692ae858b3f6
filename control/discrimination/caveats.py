"""How far a lead depends on what is not known of the rig.

A fast intermediate state and a slow rig look nearly the same. Only a limit on the rig's lag, or a
measurement of it, tells them apart, so a verdict says which side of that limit it rests on.
"""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from odesim.control.discrimination.evidence import MARGIN, Evidence
from odesim.control.discrimination.wording import amount, listed, share
from odesim.fitting.artefacts.description import allowed_for
from odesim.fitting.artefacts.limits import RigLimits
from odesim.fitting.module import fit_to_standard
from odesim.fitting.result import Fit

# Past this no patch clamp would be used for kinetics: 50 MΩ with 100 pF.
_SLOWEST_RIG_MS = 5.0
_STARTS = 16  # a model that made up for a lag may have to leave the minimum that it found
_MOST = 0.5  # of a lead: a slower rig that explains less than this does not call it into question
_NO_LEAD = 0.005  # of the signal's range: a larger lead has survived, however poor its odds
_MEASUREMENTS = {
    "filter_hz": "the filter's cut-off",
    "series_mohm": "the series resistance",
    "membrane_pf": "the cell's capacitance",
}


def rig_caveat(
    fits: Mapping[str, Fit],
    evidence: Evidence,
    ranking: Sequence[str],
    seed: int,
    deadline: float = math.inf,
) -> str:
    """What the first of the ranking allows for, and how its lead depends on the rig's lag.

    This refits its nearest simpler rival behind a slower rig than the limits allow.
    """
    name, size = ranking[0], evidence.complexity
    leader = fits[name]
    if (
        not leader.recordings
        or not RigLimits(leader.model, leader.recordings, leader.settings).is_open
    ):
        return ""
    parts = [allowed_for(leader.artefacts)]
    larger = [n for n in ranking if size[n] > size[name]]
    if rivals := [n for n in ranking[1:] if size[n] <= size[name] and math.isfinite(fits[n].rmse)]:
        rival = min(rivals, key=lambda n: fits[n].rmse)
        parts.append(_against_a_slower_rig(leader, fits[rival], evidence, seed, deadline))
    if larger and (close := min(larger, key=lambda n: fits[n].rmse)):
        parts.append(_if_the_lag_is_the_cells(leader, fits[close], evidence))
    return " ".join(filter(None, parts))


def _against_a_slower_rig(
    leader: Fit, rival: Fit, evidence: Evidence, seed: int, deadline: float
) -> str:
    name, other, amplifier = leader.model.name, rival.model.name, leader.settings.amplifier
    lead = rival.rmse**2 - leader.rmse**2
    if not lead > (MARGIN * evidence.signal_range) ** 2:
        return ""
    known = leader.observation.known_clamp_ms + leader.observation.known_filter_ms
    limit = f"{amplifier.max_lag_ms:g} ms" + f" beyond the known {known:.2g} ms" * bool(known)
    survives = f"The lead of {name} over {other} survives a rig's lag of up to {limit}"
    if rival.artefacts and not ("lag_ms" in rival.artefacts and rival.artefacts["lag_ms"].at_limit):
        return f"{survives}, and no slower rig would explain it."
    slowest = max(_SLOWEST_RIG_MS, 2 * amplifier.max_lag_ms)
    settings = replace(
        rival.settings, starts=_STARTS, amplifier=replace(amplifier, max_lag_ms=slowest)
    )
    how = seed, rival, deadline - time.monotonic(), None
    slower = fit_to_standard(rival.model, rival.recordings, settings, leader, *how)
    explained, lag = (rival.rmse**2 - slower.rmse**2) / lead, slower.observation.lag_ms
    if not explained >= _MOST or lag <= amplifier.max_lag_ms:
        return f"{survives}, and no slower rig would explain it."
    what = "that lead" if (1 - explained) * lead <= (MARGIN * evidence.signal_range) ** 2 else ""
    errors = (amount(one.rmse, leader.recordings[0]) for one in (slower, leader))
    more, remedy = "", _remedy(leader)
    if lag >= 0.999 * slowest:
        more, remedy = " or more", "No amplifier is so slow. For a shutter, set fit.delay=true."
    return (
        f"{survives}. But a rig that lags by {known + lag:.2g} ms{more} in all would explain "
        f"{what or f'{explained:.0%} of that lead in squared error'}: {other} would then have an "
        f"error of {' against '.join(errors)}. {remedy}"
    )


def _if_the_lag_is_the_cells(leader: Fit, larger: Fit, evidence: Evidence) -> str:
    """For a simpler model that keeps up with a larger one only behind a fitted lag."""
    name, other, lag = leader.model.name, larger.model.name, leader.observation.lag_ms
    lead = evidence.gain(other, name) / evidence.signal_range
    if not lag or lead > _NO_LEAD or evidence.gain(name, other) > MARGIN * evidence.signal_range:
        return ""
    behind = f"is behind by only {share(lead)} of the signal's range" if lead else "fits as well"
    return (
        f"No lead of {other} survives the rig's lag: with {lag:.2g} ms of it fitted, {name} "
        f"{behind}. A step in the cell that is as fast would look the same as that lag. "
        f"{_remedy(leader)}"
    )


def _remedy(fit: Fit) -> str:
    if missing := [name for name in _MEASUREMENTS if name not in fit.artefacts]:
        what, keys = [_MEASUREMENTS[n] for n in missing], [f"amplifier.{n}" for n in missing]
        return f"To settle it, measure {listed(what)}, and set {listed(keys)}."
    return (
        "To settle it, measure the light's latency with a photodiode, and set amplifier.max_lag_ms."
    )
