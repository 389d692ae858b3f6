"""How often the default loop is right behind an ordinary rig that it knows nothing of.

Each run has its own ChR2-like cell and its own rig, with every fault at once. The faults come from
`odesim.hardware.Artefacts`, which shares no code with the fit.
"""

import zlib

import numpy as np
from journal import Case, parser, print_table, run_all

from odesim import Amplifier, Model, Stimulus, load_model
from odesim.control import Discrimination, StimulusSpace
from odesim.fitting import FitSettings
from odesim.hardware import Artefacts, VirtualCell
from odesim.solvers import respond

NAMES = ("opsin3_hill", "opsin4_hill", "opsin6_hill")
# Rates per ms, near those that Evans et al. 2016 fitted to ChR2. Light is in units of its
# half-saturation, and the cell's own rates are these times a log-normal factor.
FOUR = {"k1": 4.0, "k2": 0.9, "kf": 0.06, "kb": 0.06, "Gf0": 0.037, "Gb0": 0.016, "Gd1": 0.1}
FOUR |= {"Gd2": 0.014, "gamma": 0.05}
RATES = {
    "opsin3_hill": {"ka": 4.0, "kr": 0.03, "Gd": 0.1},
    "opsin4_hill": FOUR,
    "opsin6_hill": FOUR | {"Go1": 1.0, "Go2": 1.0},
}
SPREAD, SHAPE_SPREAD = 0.25, 0.12  # of the logarithm: of rates, and of phi_m, p and q
SPACE = StimulusSpace(high=1.0)
NOISE_NA, REPEATS = 0.010, 5  # in each repeat
MOST_RECORDINGS = 8
SLOW = {"filter_hz": 1000.0, "series_mohm": 6.0, "membrane_pf": 40.0}


def make_model(name: str, random: np.random.Generator) -> tuple[Model, float]:
    """A cell, and the peak of its current in nA."""
    values = {key: rate * random.lognormal(0, SPREAD) for key, rate in RATES[name].items()}
    values |= {key: random.lognormal(0, SHAPE_SPREAD) for key in ("phi_m", "p", "q")}
    values["Gr0"] = 1 / (1000 * 10 ** random.uniform(0, 1))  # recovery in 1 to 10 s
    model, peak = load_model(name).with_values(values), random.uniform(1, 2)
    unscaled = np.abs(respond(model, SPACE.stimulus(SPACE.box()))).max()
    return model.with_values({"g": -peak / unscaled}), peak


def make_cell(case: Case) -> VirtualCell:
    seed = zlib.crc32(f"{case['truth']} {case['seed']}".encode())
    random = np.random.default_rng(seed)
    model, peak = make_model(case["truth"], random)
    faults = {
        "filter_hz": random.uniform(2000, 10_000),
        "series_mohm": random.uniform(0, 6),
        "membrane_pf": random.uniform(10, 40),
        "rundown": random.uniform(0, 0.01),
        "hum": random.uniform(0, 0.005) * peak,
        "hum_hz": random.choice([50.0, 60.0]),
        "drift": random.uniform(0, 0.005) * peak,
    }
    faults |= SLOW if case["kind"].startswith("slow") else {}
    artefacts = Artefacts(**{key: float(value) for key, value in faults.items()}, memory=True)
    return VirtualCell(model, NOISE_NA / REPEATS**0.5, seed, unit="nA", artefacts=artefacts)


def run(case: Case) -> Case:
    cell, truth = make_cell(case), case["truth"]
    names = [name for name in NAMES if case["kind"] != "absent" or name != truth]
    amplifier = Amplifier(**SLOW) if case["kind"] == "slow, stated" else Amplifier()
    loop = Discrimination(
        [load_model(name) for name in names],
        space=SPACE,
        fitting=FitSettings(amplifier=amplifier),
        max_rounds=MOST_RECORDINGS,
        seed=cell.seed,
    )
    while not loop.finished:
        loop.tell(cell.record(loop.ask()))
    verdict, last = loop.verdict, loop.rounds[-1]
    # With the truth absent, a winner is judged by how well it predicts: see `miss`.
    right = "stand-in" if truth not in names else "right" if verdict.winner == truth else "wrong"
    result = {
        "outcome": right if verdict.winner else verdict.outcome,
        "winner": verdict.winner,
        "sentence": verdict.sentence,
        "recordings": len(loop.rounds),
        "compute_share": [
            one.compute_s / cell.protocol.recording_s(one.recording.stimulus) for one in loop.rounds
        ],
        "error_to_noise": {name: error / cell.noise for name, error in last.fit_rmse.items()},
    }
    if truth in loop.fits:
        return result | accuracy(loop, cell.model)
    return result | {"miss": miss(loop, cell) if verdict.winner else None}


def accuracy(loop: Discrimination, truth: Model) -> Case:
    values, fitted = truth.values(), loop.fits[truth.name].parameters
    intervals, evidence = loop.uncertainties[truth.name].intervals, loop.rounds[-1].evidence
    closing = "Gd" if "Gd" in values else "Gd1"
    return {
        "closing_error": fitted[closing] / values[closing] - 1,
        "recovery_error": fitted["Gr0"] / values["Gr0"] - 1,
        "closing_held": closing in intervals
        and intervals[closing][0] <= values[closing] <= intervals[closing][1],
        "held": [low <= values[key] <= high for key, (low, high) in intervals.items()],
        "six_over_four": evidence.gain("opsin6_hill", "opsin4_hill") / evidence.signal_range,
    }


def miss(loop: Discrimination, cell: VirtualCell) -> float:
    """The winner's misfit beyond the noise on one more stimulus, as a share of the signal's range.
    Each sweep's drift and hum are taken from the recording, since no model foresees them."""
    levels = SPACE.telegraph(np.random.default_rng(cell.seed + 1), graded=True)
    recording = cell.record(Stimulus(SPACE.stimulus(levels).input, SPACE.dt_ms))
    error = loop.fitter.predict(loop.fits, recording)[loop.verdict.winner] - recording.output
    return max(np.mean(error**2) - cell.noise**2, 0) ** 0.5 / loop.rounds[-1].evidence.signal_range


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=100, help="for each true model")
    arguments.add_argument("--others", type=int, default=10, help="seeds of each further case")
    options = arguments.parse_args()
    further = [("absent", name) for name in NAMES[1:]]
    further += [(f"slow, {known}", "opsin4_hill") for known in ("stated", "unknown")]
    cases = [
        {"kind": kind, "truth": truth, "seed": options.seed + n}
        for count, pairs in (
            (options.seeds, [("usual", name) for name in NAMES]),
            (options.others, further),
        )
        for n in range(count)
        for kind, truth in pairs
    ]
    runs = run_all(run, cases, options)
    usual = [r for r in runs if r["kind"] == "usual"]
    groups = {f"{name}, usual rig": [r for r in usual if r["truth"] == name] for name in NAMES}
    groups["all usual rigs"] = usual
    print_verdicts(
        groups
        | {f"{t}, {k}": [r for r in runs if (r["kind"], r["truth"]) == (k, t)] for k, t in further}
    )
    print_accuracy(groups)
    shares = [share for r in usual for share in r["compute_share"]]
    print(f"compute_s / recording_s: median {np.median(shares):.3f}, most {max(shares):.3f}")
    for name in NAMES[1:]:
        gains = [r["six_over_four"] for r in usual if r["truth"] == name]
        print(f"Lead of 6 states over 4 if {name} is true: {min(gains):.3%} to {max(gains):.3%}")
    misses = [r["miss"] for r in runs if r.get("miss") is not None]
    worst = max(misses, default=0)
    print(f"Winners with the truth absent: {len(misses)}, missing by at most {worst:.2%}")
    fooled = [r for r in runs if r["kind"] == "slow, unknown" and r["winner"] == "opsin6_hill"]
    warned = sum("would explain" in r["sentence"].partition("But a rig")[2] for r in fooled)
    print(f"Wins of 6 states behind the unknown slow rig: {len(fooled)}, naming its lag: {warned}")


def print_verdicts(groups: dict[str, list[Case]]) -> None:
    outcomes, rows = ("right", "wrong", "stand-in", "inconclusive", "none_adequate"), []
    for name, runs in groups.items():
        if runs:
            counts = [sum(r["outcome"] == outcome for r in runs) for outcome in outcomes]
            lengths = [r["recordings"] for r in runs]
            rows.append([name, len(runs), *counts, f"{np.median(lengths):g}, {max(lengths)}"])
    print_table(["Truth", "Runs", *outcomes, "Recordings (median, most)"], rows)


def print_accuracy(groups: dict[str, list[Case]]) -> None:
    rows = []
    for name, runs in groups.items():
        shares = (
            [abs(r["closing_error"]) <= 0.05 for r in runs],
            [r["closing_held"] for r in runs],
            [held for r in runs for held in r["held"]],
            [abs(r["recovery_error"]) <= 0.1 for r in runs],
        )
        rows.append([name, *(f"{np.mean(share):.1%}" for share in shares)])
    header = [
        "Closing rate within 5%",
        "Its interval holds",
        "All intervals",
        "Recovery within 10%",
    ]
    print_table(["Truth", *header], rows)


if __name__ == "__main__":
    main()
