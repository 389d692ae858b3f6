"""Kill closed loops with SIGKILL at random moments, resume each time, and check what they stored.

    python benchmarks/kills.py [--kills 50] [--hardware nidaq|virtual] [key=value ...]

With nidaq, the real client drives a simulated card in a process of its own, which outlives the
kills as a card does. Runs follow one another until the kills are used up. Each attempt is forked
from this process, which has imported and compiled everything, so it needs Linux or macOS.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import random
import sys
import time
from collections import Counter
from contextlib import redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ["OMP_NUM_THREADS"] = "1"  # a pool of threads does not survive a fork

import numpy as np

from odesim import load_model
from odesim.hardware import NidaqRig, SimulatedDevice, VirtualCell
from odesim.scripts import cli
from odesim.scripts.store.run_folder import RunFolder

FORK = multiprocessing.get_context("fork")
NOISE = 0.002
LOOP = ["discriminate", "pair=3v4", f"reference.noise={NOISE}", "stimulus.dt_ms=0.5", "live=false"]
CARD = ["hardware=nidaq", "fit.blind=true", "hardware.dark_gap_ms=0"]


def serve_card(pipe):
    with SimulatedDevice(VirtualCell(load_model("opsin4"), NOISE), speed=8) as device:
        pipe.send(device.settings.server)
        with suppress(EOFError):
            while pipe.recv():
                pipe.send(device.output())


def fingerprint(output):
    return hashlib.sha256(output.tobytes()).hexdigest()


def attempt(words, log):
    """One process of a run. It notes each step in `log`, from which the checks know what it did."""

    def note(line):
        with open(log, "a") as file:
            file.write(f"{line}\n")

    rig = NidaqRig if CARD[0] in words else VirtualCell
    record, write = rig.record, RunFolder.write_recording

    def noted_record(self, stimulus):
        note("recording")
        recording = record(self, stimulus)
        note(f"writing {fingerprint(recording.output)}")
        return recording

    def noted_write(self, number, recording):
        write(self, number, recording)
        note(f"computing {fingerprint(recording.output)}")

    rig.record, RunFolder.write_recording = noted_record, noted_write
    note("starting")
    with redirect_stdout(open(os.devnull, "w")):
        sys.exit(cli.main(words))


def only_started(log, known):
    return log.read_text()[known:] in ("", "starting\n")


def draw_delays(moments, count, longest):
    """One kill in five is timed from the process's start, the others from its first recording."""
    for _ in range(count):
        yield moments.random() < 0.2, moments.uniform(0, longest)


def run(words, folder, delays):
    """Resume until the run ends, killing it after each delay. Returns its result and its steps."""
    log, killed_in, seen = folder.with_suffix(".log"), [], {}
    log.touch()
    while True:
        known = len(log.read_text())
        process = FORK.Process(target=attempt, args=([*words, f"out={folder}", "resume=true"], log))
        process.start()
        from_start, delay = next(delays, (True, None))
        while not from_start and process.is_alive() and only_started(log, known):
            time.sleep(0.005)
        process.join(delay)
        process.kill()
        process.join()
        files = {p: p.read_bytes() for p in [*folder.glob("raw/*.npz"), *folder.glob("*/*.csv")]}
        assert seen.items() <= files.items(), "a stored recording changed or vanished"
        seen, steps = files, [line.split() for line in log.read_text().splitlines()]
        if process.exitcode >= 0:
            assert process.exitcode == 0, f"a resumed run ended with status {process.exitcode}"
            return json.loads((folder / "result.json").read_text()), steps, killed_in
        killed_in.append(steps[-1][0] if steps else "starting")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--hardware", choices=["nidaq", "virtual"], default="nidaq")
    parser.add_argument("--seed", type=int, default=0, help="of the moments")
    parser.add_argument("keys", nargs="*")
    options = parser.parse_args()
    words, moments = [*LOOP, *options.keys], random.Random(options.seed)
    with TemporaryDirectory() as scratch:
        with redirect_stdout(open(os.devnull, "w")):
            assert cli.main([*words, "max_rounds=1", f"out={scratch}/warm"]) == 0
        if on_card := options.hardware == "nidaq":
            card, far_end = FORK.Pipe()
            FORK.Process(target=serve_card, args=(far_end,), daemon=True).start()
            words += [*CARD, f"hardware.server={card.recv()}"]
        began = time.monotonic()
        whole, _, _ = run(words, Path(scratch, "whole"), iter(()))
        longest = 0.3 * (time.monotonic() - began)
        print(f"Uninterrupted: {whole['outcome']}, {whole['winner']}", flush=True)

        kills, runs, counts = Counter(), 0, Counter()
        while (left := options.kills - kills.total()) > 0:
            runs += 1
            folder = Path(scratch, f"run{runs}")
            result, steps, killed_in = run(words, folder, draw_delays(moments, left, longest))
            kills.update(killed_in)
            stored = [fingerprint(np.load(p)["output"]) for p in sorted(folder.glob("raw/*.npz"))]
            finished = [step[1] for step in steps if step[0] == "computing"]
            counts["recordings"] += len(stored)
            counts["lost"] += len(set(finished) - set(stored))
            counts["repeated"] += (
                len(finished) - len(set(finished)) + len(stored) - len(set(stored))
            )
            counts["unused"] += len(stored) - len(result["rounds"])
            counts["other verdicts"] += any(result[k] != whole[k] for k in ("outcome", "winner"))
            if on_card:
                card.send(True)
                counts["LEDs left on"] += card.recv() != 0
            else:  # a virtual cell's noise is the same each time, so all else must be too
                counts["other courses"] += result["candidates"] != whole["candidates"]
            print(f"Run {runs}: {len(killed_in)} kills, then {result['winner']}", flush=True)
    print(
        f"{kills.total()} kills in {runs} runs, while",
        ", ".join(f"{k}: {n}" for k, n in kills.items()),
    )
    print(", ".join(f"{name}: {count}" for name, count in counts.items()))
    return int(counts.total() != counts["recordings"])


if __name__ == "__main__":
    sys.exit(main())
