"""How many recordings a verdict takes with designed stimuli, random on/off light and box pulses.

All arms share the cell, its noise, the fits, the rule and the first stimulus. Random light and
box pulses are at full power, with a new time scale or length for each recording.
"""

import numpy as np
from journal import Case, parser, print_table, run_all

from odesim import load_model
from odesim.control import DesignSettings, Discrimination
from odesim.fitting import FitSettings
from odesim.hardware import VirtualCell

DESIGNED = ("refit", "separation")
ARMS = (*DESIGNED, "random", "box")
# The true model, its rival, and the deviation of the white noise. It is as large as the signal,
# since with much less any stimulus gives a verdict in the three recordings that the rule needs.
SETTINGS = {
    "4v3": ("opsin4", "opsin3", 0.2),
    "6v4": ("opsin6", "opsin4", 0.3),
    "3v4": ("opsin3", "opsin4", 0.12),
}


def run(case: Case) -> Case:
    truth, rival, noise = SETTINGS[case["setting"]]
    arm, seed = case["arm"], case["seed"]
    loop = Discrimination(
        [load_model(truth), load_model(rival)],
        design=DesignSettings(criterion=arm) if arm in DESIGNED else None,
        fitting=FitSettings(starts=16),
        max_rounds=case["limit"],
        seed=seed,
    )
    cell = VirtualCell(load_model(truth), noise, seed)
    space, random = loop.space, np.random.default_rng([seed, 1])
    while not loop.finished:
        if arm in DESIGNED or not loop.rounds:
            stimulus = loop.ask()
        elif arm == "random":
            stimulus = space.stimulus(space.telegraph(random, graded=False))
        else:
            length = space.steps * random.uniform(0.1, 0.9)
            stimulus = space.stimulus(space.high * (np.arange(space.steps) < length))
        loop.tell(cell.record(stimulus), design=False)
    verdict = loop.verdict
    outcome = {truth: "right", rival: "wrong", None: verdict.outcome}[verdict.winner]
    return {"outcome": outcome, "recordings": len(loop.rounds)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=15)
    arguments.add_argument("--limit", type=int, default=16, help="the most recordings in a run")
    arguments.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS)
    arguments.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    options = arguments.parse_args()
    cases = [
        {"setting": setting, "arm": arm, "seed": seed, "limit": options.limit}
        for seed in range(options.seed, options.seed + options.seeds)
        for setting in options.settings
        for arm in options.arms
    ]
    runs = run_all(run, cases, options)

    def cell(setting: str, arm: str) -> str:
        ours = [r for r in runs if (r["setting"], r["arm"]) == (setting, arm)]
        counts = [r["recordings"] if r["outcome"] == "right" else np.inf for r in ours]
        median, right = np.median(counts), np.isfinite(counts).sum()
        shown = f"{median:g}" if np.isfinite(median) else f"over {options.limit}"
        return f"{shown} ({right}/{len(ours)})"

    print("Median recordings to the right verdict (runs that reached it):\n")
    rows = [[s, *(cell(s, arm) for arm in options.arms)] for s in options.settings]
    print_table(["Setting", *options.arms], rows)
    print(f"Wrong verdicts: {sum(r['outcome'] == 'wrong' for r in runs)}")


if __name__ == "__main__":
    main()
