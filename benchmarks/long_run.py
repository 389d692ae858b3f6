"""The paper's long experiment: 100 rounds of the 4-state against the 6-state opsin, at 10 kHz.

    python benchmarks/long_run.py [--rounds 100] [key=value ...]

It runs `odesim discriminate hardware=nidaq` on the simulated card, without waiting out the dark
gaps, and compares each round's computing with the time that its recording takes on a rig. The data
are the stored arrays: recordings and predictions. Memory needs Linux with glibc; "in use" is what
stays resident once the allocator has returned its free pages.
"""

import argparse
import ctypes
import gc
import json
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from odesim.hardware.nidaq.card import Card
from odesim.scripts import cli
from odesim.scripts.loops.stored import StoredLoop

LOOP = ["discriminate", "pair=4v6", "reference=opsin4", "reference.noise=0.005"]
CARD = ["hardware=nidaq", "hardware.simulate=true", "hardware.speed=1000"]
SETTLED = 5  # rounds, by which the libraries have made their own buffers


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def in_use_mb():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return resident_mb()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("keys", nargs="*")
    options = parser.parse_args()
    tell, processor, memory, data = StoredLoop.tell, [], [], []
    in_use = []

    def measured(loop, *arguments):
        began = time.process_time()
        tell(loop, *arguments)
        processor.append(time.process_time() - began)
        memory.append(resident_mb())
        if len(memory) in (SETTLED, options.rounds):
            in_use.append(in_use_mb())
        arrays = [*loop.folder.path.glob("raw/*"), *loop.folder.path.glob("predictions/*")]
        data.append(sum(path.stat().st_size for path in arrays) / 1e6)

    StoredLoop.tell, sweep = measured, Card.sweep
    Card.sweep = lambda card, volts, rate_hz, not_before: sweep(card, volts, rate_hz)
    with TemporaryDirectory() as out:
        if status := cli.main(
            [*LOOP, *CARD, f"rounds={options.rounds}", *options.keys, f"out={out}"]
        ):
            return status
        rounds = json.loads(Path(out, "result.json").read_text())["rounds"]

    print("\nround  compute_s  processor s  recording_s  resident MB  data MB")
    for one, *row in zip(rounds, processor, memory, data, strict=True):
        if one["number"] in (1, SETTLED, len(rounds)) or one["number"] % 10 == 0:
            print(
                f"{one['number']:5} {one['compute_s']:10.2f} {row[0]:12.2f} "
                f"{one['recording_s']:12.1f} {row[1]:12.1f} {row[2]:8.1f}"
            )
    worst = max(rounds, key=lambda one: one["compute_s"] / one["recording_s"])
    ratio = worst["compute_s"] / worst["recording_s"]
    first = min(SETTLED, len(rounds)) - 1
    growth, stored = in_use[-1] - in_use[0], data[-1] - data[first]
    print(f"Largest compute_s / recording_s: {ratio:.2f}, in round {worst['number']} (target: < 1)")
    print(
        f"Since round {first + 1}, memory in use grew by {growth:.1f} MB (resident: "
        f"{memory[-1] - memory[first]:.1f} MB), and the data by {stored:.1f} MB"
    )
    return int(ratio >= 1 or growth > stored)


if __name__ == "__main__":
    sys.exit(main())
