"""Read and fit one recording of 1 million samples, and one of 10 million.

    python benchmarks/large_recordings.py [--model opsin3_hill] [--samples 1000000]

Each size runs in a process of its own, after a small fit that pays for imports and compilation.
Peak memory needs Linux or macOS.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import odesim
from odesim import fitting

DT_MS, NOISE = 0.1, 0.005
MOST_GROWTH, MOST_GB = 12, 4


def make_recording(name: str, samples: int) -> odesim.Recording:
    """Light steps of 100 ms on a noisy cell whose values are within twofold of the start."""
    rng = np.random.default_rng(0)
    model = odesim.load_model(name)
    free = [key for key, tensor in model.named_parameters() if tensor.requires_grad]
    cell = model.with_values({key: model.values()[key] * 2 ** rng.uniform(-1, 1) for key in free})
    levels = rng.choice([0, 0, 0, 0.1, 0.3, 1, 3], -(-samples // 1000))
    light = np.repeat(levels, 1000)[:samples]
    current = odesim.simulate(cell, light, DT_MS).detach().numpy() + rng.normal(0, NOISE, samples)
    stimulus = odesim.Stimulus(light, DT_MS, channel=odesim.SignalLabel("light"))
    return odesim.Recording(stimulus, current.round(6), odesim.SignalLabel("current", "nA"))


def write(name: str, samples: int, path: Path) -> None:
    odesim.write_recording(path, make_recording(name, samples))


def measure(name: str, path: Path) -> dict[str, float]:
    model = odesim.load_model(name)
    fitting.fit(model, make_recording(name, 20_000))
    began = time.perf_counter()
    recordings = odesim.read_recordings(path)
    read = time.perf_counter()
    fitted = fitting.fit(model, recordings)
    ended = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "read s": read - began,
        "fit s": ended - read,
        "total s": ended - began,
        "peak GB": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "RMSE/noise": fitted.rmse / NOISE,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="opsin3_hill")
    parser.add_argument("--samples", type=int, default=1_000_000, help="of the smaller recording")
    options = parser.parse_args()
    rows = []
    with (
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        for samples in (options.samples, 10 * options.samples):
            path = Path(folder, f"{samples}.csv")
            pool.submit(write, options.model, samples, path).result()
            rows.append(pool.submit(measure, options.model, path).result())
            figures = ", ".join(f"{key} {value:.3f}" for key, value in rows[-1].items())
            print(f"{samples:>10,} samples: {figures}", flush=True)
    small, large = rows
    growth = [large[key] / small[key] for key in ("total s", "peak GB")]
    print(f"Time grows {growth[0]:.1f} times, and memory {growth[1]:.1f} (target: {MOST_GROWTH}).")
    print(f"The larger takes {large['peak GB']:.2f} GB (target: {MOST_GB}).")
    sys.exit(max(growth) > MOST_GROWTH or large["peak GB"] > MOST_GB or large["RMSE/noise"] > 1.05)


if __name__ == "__main__":
    main()
