"""How well the test pulse measures series resistance and capacitance, on the simulated card.

Each cell is drawn at random from the ranges of ordinary whole-cell recording, with hum and drift.
"""

import argparse

import numpy as np

from odesim import load_model
from odesim.hardware import Artefacts, NidaqRig, NidaqSettings, SimulatedDevice, VirtualCell


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=200)
    parser.add_argument("--noise", type=float, default=0.01, help="in each sweep, in nA")
    options = parser.parse_args()
    model, random = load_model("opsin4"), np.random.default_rng(0)
    errors: dict[str, list[float]] = {"series_mohm": [], "membrane_pf": []}
    refused = []
    for seed in range(options.cells):
        truth = Artefacts(
            filter_hz=random.uniform(2000, 10_000),
            series_mohm=random.uniform(1, 6),
            membrane_pf=random.uniform(10, 40),
            drift=0.005,
            hum=0.005,
            hum_hz=random.choice([50.0, 60.0]),
        )
        cell = VirtualCell(model, options.noise / 5**0.5, seed, artefacts=truth)
        with (
            SimulatedDevice(cell, NidaqSettings(holding_mv=-60), speed=1000) as device,
            NidaqRig(device.settings) as rig,
        ):
            found = rig.test_membrane()
        if found.amplifier is None:
            refused.append(truth.series_mohm * truth.membrane_pf)
            continue
        for name, so_far in errors.items():
            so_far.append(abs(getattr(found, name) / getattr(truth, name) - 1))
    print(f"No value for {len(refused)} cells, with decays up to {max(refused, default=0):.0f} µs")
    for name, given in errors.items():
        spread = f"; median error {np.median(given):.2%}, worst {max(given):.2%}" if given else ""
        print(f"{name}: given for {len(given)} of {options.cells} cells{spread}")


if __name__ == "__main__":
    main()
