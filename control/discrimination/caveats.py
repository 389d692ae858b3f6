"""How far a lead depends on what is not known of the rig.

A fast intermediate state and a slow rig look nearly the same. Only a limit on the rig's lag, or a
measurement of it, tells them apart, so a verdict says which side of that limit it rests on.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from operator import eq, lt

from odesim.control.discrimination.evidence import MARGIN, Evidence
from odesim.control.discrimination.wording import amount, listed, share
from odesim.fitting.artefacts.description import allowed_for
from odesim.fitting.artefacts.limits import RigLimits
from odesim.fitting.artefacts.trials import CALLED_FOR
from odesim.fitting.doubts import suspicions
from odesim.fitting.fits import fit_to_standard, suspects_of
from odesim.fitting.result import Fit
from odesim.fitting.suspects import Suspect
from odesim.recording import Amplifier

# Past this no patch clamp would be used for kinetics: 50 MΩ with 100 pF.
_SLOWEST_RIG_MS = 5.0
_STARTS = 16  # a model that made up for a lag may have to leave the minimum that it found
_MOST = 0.5  # of a lead: a slower rig that explains less than this does not call it into question
_SLOWER = (1.0, 1.5, 2.0, 3.0)  # times the limit on the lag
_SLOW_SERIES_MOHM = 15.0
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

    This refits its nearest simpler rival, and the nearest of its own size, behind a slower rig
    than the limits allow.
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
    # A twin of the same size may imitate the rig as well as the leader does, so it hides neither.
    same, simpler = (
        [fits[n] for n in ranking[1:] if is_kind(size[n], size[name])] for is_kind in (eq, lt)
    )
    for rivals in filter(None, (simpler, same)):
        rival = min(rivals, key=lambda fit: fit.rmse)
        parts.append(_against_a_slower_rig(leader, rival, evidence, seed, deadline))
    if larger and (close := min(larger, key=lambda n: fits[n].rmse)):
        parts.append(_if_the_lag_is_the_cells(leader, fits[close], evidence))
    return " ".join(filter(None, parts))


def verdict_caveat(
    fits: Mapping[str, Fit], evidence: Evidence, ranking: Sequence[str], seed: int, deadline: float
) -> str:
    """All that a loop's winner, the first of the ranking, owes to what is not known of the rig."""
    winner = fits[ranking[0]]
    own = suspects_of(winner, seed, deadline)
    parts = (
        rig_caveat(fits, evidence, ranking, seed, deadline),
        *excused_rivals(fits, evidence, ranking, own, seed, deadline).values(),
        *suspicions(winner, own),
    )
    return " ".join(filter(None, parts))


def excused_rivals(
    fits: Mapping[str, Fit],
    evidence: Evidence,
    ranking: Sequence[str],
    own: Sequence[Suspect],
    seed: int,
    deadline: float = math.inf,
) -> dict[str, str]:
    """The rivals that may be behind only for an artefact that no fit may use, and which the first
    of the ranking can imitate. Each has the sentences that say so.

    `own` are the suspects of the first. An artefact that helps it as much explains no lead.
    """
    name, size, excused = ranking[0], evidence.complexity, dict[str, str]()
    leader, said = fits[name], set[str]()
    for other in sorted(ranking[1:], key=size.__getitem__):
        rival = fits[other]
        lead = rival.rmse**2 - leader.rmse**2
        # A twin that is as good has no lead to explain.
        is_twin = size[other] == size[name] and evidence.fit_odds(name, other) < CALLED_FOR / 2
        if size[other] > size[name] or is_twin or not 0 < lead < math.inf:
            continue
        for one in suspects_of(rival, seed, deadline):
            least = min([leader.rmse, *(s.fit.rmse for s in own if s.cause == one.cause)])
            if (explained := 1 - (one.fit.rmse**2 - least**2) / lead) < _MOST:
                continue
            part = f"{explained:.0%}" if explained < 0.995 else "all"
            sentence = (
                f"{one.cause} could have given {part} of the lead of {name} over {other} in "
                "squared error."
            )
            if one.cause in said:
                sentence = f"Likewise, {sentence}"
            else:
                sentence = f"{one.why_left_out}. But {sentence} To settle that, {one.remedy}."
            said.add(one.cause)
            excused[other] = f"{excused.get(other, '')} {sentence}".strip()
    return excused


def _against_a_slower_rig(
    leader: Fit, rival: Fit, evidence: Evidence, seed: int, deadline: float
) -> str:
    name, other, amplifier = leader.model.name, rival.model.name, leader.settings.amplifier
    lead, margin = rival.rmse**2 - leader.rmse**2, MARGIN * evidence.signal_range
    if not margin**2 < lead < math.inf:
        return ""
    known = leader.observation.known_clamp_ms + leader.observation.known_filter_ms
    limit = f"{amplifier.max_lag_ms:g} ms" + f" beyond the known {known:.2g} ms" * bool(known)
    start = f"The lead of {name} over {other} survives a rig's lag of up to {limit}"
    slowest = max(_SLOWEST_RIG_MS, 2 * amplifier.max_lag_ms)
    refits = []
    if not rival.artefacts or ("lag_ms" in rival.artefacts and rival.artefacts["lag_ms"].at_limit):
        freed = replace(amplifier, max_lag_ms=slowest)
        refits.append(_refit(rival, freed, _STARTS, leader, seed, deadline))
    if evidence.fitted.misfit(name) > margin:
        refits += _behind_slow_clamps(rival, leader, seed, deadline)
    slower = min(refits, key=lambda fit: fit.rmse, default=rival)
    allowed = [fit for fit in refits if _lag_ms(fit) <= 1.001 * (known + amplifier.max_lag_ms)]
    if enough := [fit for fit in allowed if fit.rmse**2 - leader.rmse**2 <= margin**2]:
        start = f"The lead of {name} is in doubt, since a refit of {other} is as good"
        slower = enough[0]
    explained = (rival.rmse**2 - slower.rmse**2) / lead
    if not (enough or explained >= _MOST) or _lag_ms(slower) <= _lag_ms(rival):
        return f"{start}{', and no slower rig would explain it' * (not enough)}."
    what = "that lead" if (1 - explained) * lead <= margin**2 else ""
    errors = (amount(one.rmse, leader.recordings[0]) for one in (slower, leader))
    more, remedy = "", _remedy(leader)
    if slower.observation.lag_ms >= 0.999 * slowest:
        more, remedy = " or more", "No amplifier is so slow. For a shutter, set fit.delay=true."
    return (
        f"{start}. {'A' if enough else 'But a'} rig that lags by {_lag_ms(slower):.2g} ms{more} in "
        f"all would explain {what or f'{explained:.0%} of that lead in squared error'}: {other} "
        f"would then have an error of {' against '.join(errors)}. {remedy}"
    )


def _behind_slow_clamps(rival: Fit, leader: Fit, seed: int, deadline: float) -> Iterator[Fit]:
    """The rival with a lag that it cannot drop, for where even the leader leaves a misfit.

    That misfit counts as noise, so a fit drops a lag that would explain much of the lead. And a
    scheme that imitates the lag with a state of its own never sees the rig's as a gain.
    """
    stated, known = rival.settings.amplifier, rival.artefacts
    if rival.observation.known_clamp_ms or not stated.max_lag_ms:
        return
    if not (mohm := known["series_mohm"].value if "series_mohm" in known else _SLOW_SERIES_MOHM):
        return
    for factor in _SLOWER:
        pf = min(1000 * factor * stated.max_lag_ms / mohm, 1e6)
        clamp = replace(stated, series_mohm=mohm, membrane_pf=max(pf, 0.01), max_lag_ms=0.0)
        starts = rival.settings.starts if factor == 1 else _STARTS
        yield (rival := _refit(rival, clamp, starts, leader, seed, deadline))


def _refit(
    rival: Fit, amplifier: Amplifier, starts: int, leader: Fit, seed: int, deadline: float
) -> Fit:
    settings = replace(rival.settings, starts=starts, amplifier=amplifier)
    how = seed, rival, deadline - time.monotonic(), None
    return fit_to_standard(rival.model, rival.recordings, settings, leader, *how)


def _lag_ms(fit: Fit) -> float:
    """Of the whole rig, known and fitted."""
    rig = fit.observation
    return rig.known_clamp_ms + rig.known_filter_ms + rig.lag_ms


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
