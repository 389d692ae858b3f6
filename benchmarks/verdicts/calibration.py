"""How often the default loop is right, and how often its 95% intervals and bands hold the truth.

Each run has its own cell: a built-in model with every parameter multiplied by a random factor.
"""

import zlib
from dataclasses import replace

import numpy as np
from journal import Case, parser, print_table, run_all

from odesim import Model, load_model
from odesim.control import Discrimination, StimulusSpace
from odesim.fitting import uncertainty
from odesim.hardware import Repetition, VirtualCell
from odesim.solvers import respond

SPREAD = 0.3  # of the logarithm of each factor
# `noise` is a share of the range of the cell's response to a box pulse.
NOISES = {
    "white": {"noise": 0.02},
    "low-pass": {"noise": 0.02, "noise_tau_ms": 2.0},
    "channel": {"noise": 0.002, "channel_noise": 0.02},
}
# Far slower than the stretch before the light, which is then all that shows the noise.
SLOW = "slow, without repeats"
SLOW_NOISE = {"noise": 0.02, "noise_tau_ms": 100.0, "protocol": Repetition(repeats=1)}
AMONG = [(f"opsin{true}", pair) for pair in ("3v4", "3v6", "4v6") for true in pair[::2]]
ABSENT = [("opsin6", "3v4"), ("opsin4_hill", "3v4")]
WELL_ABOVE = 2.0  # times the noise


def make_cell(case: Case) -> VirtualCell:
    seed = zlib.crc32(repr(sorted(case.items())).encode())
    random, model = np.random.default_rng(seed), load_model(case["truth"])
    model = model.with_values(
        {name: value * random.lognormal(0, SPREAD) for name, value in model.values().items()}
    )
    space, noise = StimulusSpace(), NOISES.get(case["noise"], SLOW_NOISE)
    span = np.ptp(respond(model, space.stimulus(space.box())))
    return VirtualCell(model, **noise | {"noise": float(noise["noise"] * span)}, seed=seed)


def run(case: Case) -> Case:
    cell = make_cell(case)
    loop = Discrimination([load_model(f"opsin{n}") for n in case["pair"][::2]], seed=cell.seed)
    while not loop.finished:
        loop.tell(cell.record(loop.ask()))
    verdict, truth = loop.verdict, case["truth"]
    recordings = [one.recording for one in loop.rounds if one.evidence]
    clean = np.concatenate([respond(cell.model, r.stimulus) for r in recordings])
    noise = np.std(np.concatenate([r.output for r in recordings]) - clean)
    misfit = min(
        np.sqrt(np.mean((np.concatenate(fit.predictions) - clean) ** 2))
        for fit in loop.fits.values()
    )
    right = "right" if verdict.winner == truth else "wrong"
    return {
        "outcome": right if verdict.winner else verdict.outcome,
        "recordings": len(loop.rounds),
        "compute_s": [one.compute_s for one in loop.rounds],
        "misfit_to_noise": misfit / noise,
        "coverage": coverage(loop, cell.model) if truth in loop.fits else {},
    }


def coverage(loop: Discrimination, truth: Model) -> Case:
    """With the noise taken from the repeats, and again with only their averages to go on."""
    fit, values = loop.fits[truth.name], truth.values()
    recordings = [one.recording for one in loop.rounds if one.evidence]
    fresh = loop.space.stimulus(loop.space.telegraph(np.random.default_rng(loop.seed), graded=True))
    error = np.abs(fit.predict(fresh) - respond(truth, fresh))
    found = {}
    for name, data in (
        ("repeats", recordings),
        ("averages", [replace(r, repeats=None) for r in recordings]),
    ):
        known = uncertainty(fit, data)
        found[name] = {
            "held": {key: a <= values[key] <= b for key, (a, b) in known.intervals.items()},
            "free": fit.complexity,
            "band": np.mean((error <= known.band(fresh))[error > 0]),
        }
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=17, help="for each cell and noise")
    options = arguments.parse_args()
    cases = [
        {"truth": truth, "pair": pair, "noise": noise, "seed": options.seed + n}
        for n in range(options.seeds)
        for truth, pair in AMONG + ABSENT * (n % 3 == 0)
        for noise in [*NOISES, *[SLOW] * (n % 3 == 0)]
    ]
    runs = run_all(run, cases, options)
    slow, runs = ([r for r in runs if (r["noise"] == SLOW) == kind] for kind in (True, False))
    among = [r for r in runs if r["coverage"]]
    absent = [r for r in runs if not r["coverage"]]
    plain = [r for r in absent if r["misfit_to_noise"] >= WELL_ABOVE]
    by_noise = {f"{noise} noise": [r for r in among if r["noise"] == noise] for noise in NOISES}
    print_verdicts(
        {
            **by_noise,
            **{
                f"{t} in {p}": [r for r in among if (r["truth"], r["pair"]) == (t, p)]
                for t, p in AMONG
            },
            "all with the truth": among,
            f"truth absent, misfit at least {WELL_ABOVE:g} × noise": plain,
            "truth absent, smaller misfit": [r for r in absent if r not in plain],
            f"{SLOW}, with the truth": [r for r in slow if r["coverage"]],
            f"{SLOW}, truth absent": [r for r in slow if not r["coverage"]],
        }
    )
    print_coverage(by_noise | {"all": among})
    print(f"Median compute_s: {np.median([s for r in runs for s in r['compute_s']]):.2f}")


def print_verdicts(groups: dict[str, list[Case]]) -> None:
    outcomes = ("right", "wrong", "inconclusive", "none_adequate")
    rows = []
    for name, runs in groups.items():
        if runs:
            counts = [sum(r["outcome"] == outcome for r in runs) for outcome in outcomes]
            lengths = [r["recordings"] for r in runs]
            rows.append([name, len(runs), *counts, f"{np.median(lengths):g}, {max(lengths)}"])
    print_table(["Runs with", "Runs", *outcomes, "Recordings (median, most)"], rows)


def print_coverage(groups: dict[str, list[Case]]) -> None:
    rows = []
    for name, runs in groups.items():
        for source in ("repeats", "averages"):
            found = [r["coverage"][source] for r in runs]
            held = [h for one in found for h in one["held"].values()]
            free, band = sum(one["free"] for one in found), np.mean([one["band"] for one in found])
            rows.append(
                [name, source, f"{len(held)} of {free}", f"{np.mean(held):.1%}", f"{band:.1%}"]
            )
    print_table(["Runs with", "From", "Identified", "Intervals hold", "Bands hold"], rows)


if __name__ == "__main__":
    main()
