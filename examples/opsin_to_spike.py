"""Fit an opsin to photocurrents, put it in a Hodgkin-Huxley neuron, and find the soonest spike.

    python examples/opsin_to_spike.py [DATA] [--out light.csv]

DATA is a file, a folder or a glob of recordings, such as the ChR2 steps that come with PyRhO
(Evans et al. 2016; recorded by Grossman, Burrone and Grubb). Without it, they are simulated.
"""

import argparse

import numpy as np

import odesim
from odesim.control.spiking import check_spike, soonest_spike
from odesim.fitting import fit


def simulated_steps() -> list[odesim.Recording]:
    """Steps of three intensities, on a 6-state cell that is none of the fit's starts."""
    cell, random = odesim.load_model("opsin6_hill"), np.random.default_rng(0)
    cell = cell.with_values({"k1": 3.5, "Gd1": 0.15, "Go2": 0.3, "phi_m": 1.8, "g": -1.6})
    recordings = []
    for level in (0.2, 1.0, 3.0):
        light = np.repeat([0, level, 0], [50, 600, 350])
        current = odesim.simulate(cell, light, 0.2).detach().numpy()
        noisy = current + random.normal(0, 0.004, len(light))
        stimulus, channel = odesim.Stimulus(light, 0.2), odesim.Channel("current", "nA")
        recordings.append(odesim.Recording(stimulus, noisy, channel))
    return recordings


def read_or_simulate(data: str | None) -> list[odesim.Recording]:
    try:
        return odesim.read_recordings(data) if data else simulated_steps()
    except odesim.InputError as error:
        raise SystemExit(error) from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?")
    parser.add_argument("--out", help="write the light to this CSV file")
    given = parser.parse_args()
    recordings = read_or_simulate(given.data)

    fitted = fit(odesim.load_model("opsin4_hill"), recordings)
    error = f"{fitted.rmse:.3g} {recordings[0].channel.unit}".strip()
    print(f"The opsin fits {len(recordings)} recordings with an RMSE of {error}.")

    # The fit says nothing of light that is brighter than any that was tried.
    u_max = max(recording.stimulus.input.max() for recording in recordings)
    cell = odesim.load_model("hh").with_opsin(fitted.model, g=0.65, E=0)
    spike = soonest_spike(cell, u_max)
    if spike.light is None:
        raise SystemExit(f"No spike: the voltage peaks at {spike.peak:.1f} mV.")
    switches = ", ".join(f"{time:.3f} ms" for time in spike.switch_times_ms)
    how = f"switched at {switches}" if switches else "left on"
    print(f"The best light is {u_max:.3g}, {how}. It fires the cell at {spike.time_ms:.4f} ms.")
    if spike.constant_time_ms:
        print(f"Constant light takes {spike.constant_time_ms:.4f} ms.")
    check = check_spike(spike)
    print(f"A second solver agrees: {check.reproduced}. The light is optimal: {check.optimal}.")
    if given.out:
        odesim.write_stimulus(given.out, spike.light.sampled())


if __name__ == "__main__":
    main()
