"""Whether the loop finds the true opsin, and whether it keeps ahead of the recording.

    python benchmarks/closed_loop.py [--seeds 5] [--first-seed 0] [--methods gradient ipopt]

Each reference meets each pair that contains it, without noise and with a deviation of 0.005, from
random starts and with default settings. It exits with 1 unless the true model wins every run
within 8 recordings.
"""

import argparse
import statistics
import sys
from itertools import product

import odesim
from odesim.control import DesignSettings, Discrimination
from odesim.hardware import Protocol, VirtualCell

PAIRS, NOISES, MOST_RECORDINGS = ("34", "36", "46"), (0.0, 0.005), 8


def run(reference, pair, noise, seed, method):
    candidates = [odesim.load_model(f"opsin{states}") for states in pair]
    loop = Discrimination(candidates, design=DesignSettings(method=method), seed=seed)
    with VirtualCell(odesim.load_model(reference), noise, seed) as rig:
        while not loop.finished:
            loop.tell(rig.record(loop.ask()))
    return loop


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", default=["auto", "ipopt"])
    options, failures = parser.parse_args(), 0
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for method in options.methods:
        compute, lengths, right = [], [], 0
        for pair, which, noise in product(PAIRS, (0, 1), NOISES):
            reference = f"opsin{pair[which]}"
            loops = [run(reference, pair, noise, seed, method) for seed in seeds]
            counts = [len(loop.rounds) for loop in loops]
            wins = sum(
                loop.verdict.winner == reference and count <= MOST_RECORDINGS
                for loop, count in zip(loops, counts, strict=True)
            )
            times = [r.compute_s for loop in loops for r in loop.rounds]
            print(
                f"{method}, {reference}, {'v'.join(pair)}, noise {noise}: {wins} of {len(loops)} "
                f"right, recordings {counts}, median compute_s {statistics.median(times):.2f}",
                flush=True,
            )
            compute, lengths, right = compute + times, lengths + counts, right + wins
        recording_s = Protocol().recording_s(loops[0].rounds[0].recording.stimulus)
        print(
            f"{method}: {right} of {len(lengths)} right in at most {max(lengths)} recordings; "
            f"compute_s has a median of {statistics.median(compute):.2f} and a maximum of "
            f"{max(compute):.2f}, against a recording_s of {recording_s:g}"
        )
        failures += len(lengths) - right
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
