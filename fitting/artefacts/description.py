"""What a fit allowed for, as a scientist should report it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from odesim.fitting.artefacts.limits import RigLimits, is_ramped
from odesim.prediction.observation import Observation
from odesim.recording import Array, Recording

_UNITS = {"filter_hz": "Hz", "series_mohm": "MΩ", "membrane_pf": "pF"}
_PHRASES = {
    "filter_hz": "a filter at {value:.0f} Hz",
    "series_mohm": "{value:.3g} MΩ in series",
    "membrane_pf": "{value:.3g} pF",
    "lag_ms": "a lag of {value:.2g} ms",
    "lost_driving_force": "{value:.1%} of the driving force lost at the peak",
    "rundown": "a rundown of {value:.2%} a sweep",
    "retention": "the cell's state carried from sweep to sweep",
    "holding": "a holding current of {value:.3g} {unit}",
    "drift": "a drift of {value:.2g} {unit} a sweep",
    "hum_hz": "hum at {value:.4g} Hz",
}


@dataclass(frozen=True)
class Artefact:
    """One effect of the rig or of the cell's history that a fit allows for.

    Attributes:
        source: "stated" by the user, "read" from a file, "measured" by the rig, or "fitted".
        at_limit: True if the fit would have gone further than it may.
        confounded_with: What else could have the same effect on these recordings.
    """

    value: float
    unit: str
    source: str
    at_limit: bool = False
    confounded_with: str = ""


def describe_artefacts(
    rig: Observation, limits: RigLimits, recordings: Sequence[Recording], baselines: Array
) -> dict[str, Artefact]:
    """By name. `baselines` holds the size of each term of each sweep's, as (sweeps, terms)."""
    unit, found = recordings[0].channel.unit, {}
    for name, (value, source) in limits.known.items():
        found[name] = Artefact(value, _UNITS[name], source)

    def fitted(name: str, value: float, unit: str, confounded: str = "", own: str = "") -> None:
        found[name] = Artefact(float(value), unit, "fitted", limits.at_limit(own, rig), confounded)

    ramped = " and the effect of the input's level, which follows the order" * is_ramped(recordings)
    if rig.lag_ms:
        fitted("lag_ms", rig.lag_ms, "ms", "a fast step in the cell before it conducts", "lag_ms")
        if latency := rig.chain.latency_ms:
            fitted("latency_ms", latency, "ms", "the rest of the lag, of which it is a part")
    if rig.compression:
        lost, confounded = rig.compression * limits.peak, "saturation of the response"
        fitted("lost_driving_force", lost, "", confounded, "compression")
    if rig.rundown:
        fitted("rundown", rig.rundown, "", f"very slow recovery{ramped}", "rundown")
    if rig.retention:
        confounded = "the scheme's own recovery in the gaps" if rig.retention < 1 else "rundown"
        fitted("retention", rig.retention, "", confounded + ramped)
    if rig.baseline.holding:
        fitted("holding", rig.offset + baselines[:, 0].mean(), unit)
    if rig.baseline.drift:
        fitted("drift", _rms(baselines[:, 1]), unit, "a very slow state of the cell")
    if hum_hz := rig.baseline.hum_hz:
        fitted("hum_hz", hum_hz[0], "Hz")
        fitted("hum", _rms(np.linalg.norm(baselines[:, -2 * len(hum_hz) :], axis=1)), unit)
    return found


def allowed_for(artefacts: Mapping[str, Artefact]) -> str:
    """One sentence that lists them, or nothing if there are none."""
    parts = []
    for source in ("stated", "read", "measured", "fitted"):
        phrases = [
            _phrase(name, one) + " (at its limit)" * one.at_limit
            for name, one in artefacts.items()
            if one.source == source and name in _PHRASES
        ]
        if phrases:
            parts.append(f"{source}, {', '.join(phrases)}")
    return f"It allows for the rig and the cell's history: {'; '.join(parts)}." if parts else ""


def _phrase(name: str, one: Artefact) -> str:
    if name == "rundown" and one.value < 0:
        return f"a run-up of {-one.value:.2%} a sweep"
    return _PHRASES[name].format(value=one.value, unit=one.unit).replace("  ", " ").strip()


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
