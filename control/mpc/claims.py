"""What Fehrman and Meliza say of each study, held against a run's measures.

Their text gives no figures, so each claim states the reading by which it is judged.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from odesim.control.mpc.study import Study

_MEASURES = {"mse": "squared error", "isi_distance": "ISI-distance"}
_MEASURES["spike_distance"] = "SPIKE-distance"


@dataclass(frozen=True)
class Claim:
    claim: str
    reading: str
    found: str
    holds: bool


def judge(study: Study, measures: Mapping[str, Mapping[str, Any]]) -> Iterator[Claim]:
    """`measures` has `Study.measure` of each controller."""
    mpc, open_loop = measures["mpc"], measures["open_loop"]
    type_one = study.experiment.neuron == "cs_1"
    if study.kind == "spike train":
        yield _on_time("MPC controls the spike times well", mpc)
        simple = measures.get("proportional_fixed", measures["proportional"])
        claim = f"Proportional feedback with a gain of {simple['gain']:g} does much better than MPC"
        yield _much_less(
            claim, "its SPIKE-distance", simple["spike_distance"], mpc["spike_distance"]
        )
        yield _on_time("Open-loop pulses give nearly the wanted train", measures["pulses"])
        return
    for key, name in _MEASURES.items():
        ours, theirs = mpc[key], open_loop[key]
        if key == "mse" and study.kind == "homogeneous" and not type_one:
            claim = "MPC's squared error is only slightly below open loop's"
            reading = "between half and all of it"
            yield Claim(claim, reading, _pair(ours, theirs), theirs / 2 < ours < theirs)
        else:
            yield _much_less(f"MPC's {name} is far below open loop's", "it", ours, theirs)
    if study.kind == "heterogeneous":
        fired = open_loop["spikes_met"] + open_loop["extra_spikes"]
        wanted = open_loop["target_spikes"]
        found = f"{fired} spikes for {wanted}"
        if type_one:
            claim = "In open loop, the type I neuron hardly fires"
            yield Claim(claim, "under half the target's spikes", found, fired < wanted / 2)
        else:
            claim = "In open loop, the type II neuron fires too much"
            yield Claim(claim, "over 1.2 times the target's spikes", found, fired > 1.2 * wanted)


def _pair(value: float, other: float) -> str:
    return f"{value:.3g} against {other:.3g}"


def _much_less(claim: str, what: str, value: float, other: float) -> Claim:
    return Claim(claim, f"{what} is under half as large", _pair(value, other), value < other / 2)


def _on_time(claim: str, measure: Mapping[str, Any]) -> Claim:
    met, wanted = measure["spikes_met"], measure["target_spikes"]
    found = f"{met} of {wanted} met, {measure['extra_spikes']} extra"
    return Claim(claim, "90% of spikes met within 1 ms", found, met >= 0.9 * wanted > 0)
