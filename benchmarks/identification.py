"""One million samples of Burghi et al.'s Example 3, simulated and identified, against NumPy.

    python benchmarks/identification.py [--samples 1000000]

The plain loop is what one would write from the paper. Only its two recursions are loops: the
reference, the predictor's rates and the regression are vectorised. odesim's kernels are compiled,
or read from their cache, before the timing.
"""

import argparse
import time

import numpy as np
from scipy.signal import cont2discrete, lfilter

import odesim
from odesim.fitting.identification import ClampSettings, clamp_experiment, identify

DT, GAIN, TARGET = 0.005, 50.0, 100


def rates(v):
    alpha = np.array(
        [
            0.1 * (-40 - v) / (np.exp((-40 - v) / 10) - 1),
            0.07 * np.exp((-v - 65) / 20),
            0.01 * (-55 - v) / (np.exp((-55 - v) / 10) - 1),
        ]
    )
    beta = np.array(
        [4 * np.exp((-v - 65) / 18), 1 / (np.exp((-35 - v) / 10) + 1), np.exp((-v - 65) / 80) / 8]
    )
    return alpha, beta


def plain_numpy(samples: int) -> list[float]:
    random = np.random.default_rng(0)
    top, bottom, _ = cont2discrete(([100], [1, 20, 100]), DT)
    r = -45 + lfilter(top[0], bottom, random.normal(0, 100, samples)).clip(-100, 100)
    e = random.normal(0, 2.5, samples).clip(-20, 20)
    voltage, v = np.empty(samples), -65.0
    alpha, beta = rates(v)
    w = rest = alpha / (alpha + beta)
    for k in range(samples):
        voltage[k] = v
        alpha, beta = rates(v)
        ionic = 120 * w[0] ** 3 * w[1] * (v - 55) + 36 * w[2] ** 4 * (v + 77) + 0.3 * (v + 54.4)
        v = v + DT * (GAIN * (r[k] - v) + e[k] - ionic)
        w = w + DT * (alpha * (1 - w) - beta * w)

    alpha, beta = rates(voltage)
    kept, added = (1 - DT * (alpha + beta)).T.copy(), (DT * alpha).T.copy()
    gates, w = np.empty((samples, 3)), rest
    for k in range(samples):
        gates[k] = w
        w = kept[k] * w + added[k]
    m, h, n = gates.T
    opens = np.column_stack([m**3 * h, n**4, np.ones(samples)])
    psi = np.column_stack([opens, opens * voltage[:, None], GAIN * (r - voltage)])
    first = samples // 10
    theta = np.linalg.lstsq(psi[first:-1], -np.diff(voltage)[first:] / DT, rcond=None)[0]
    return [-1 / theta[6], *(-theta[3:6] / theta[6])]


def with_odesim(samples: int) -> list[float]:
    hh = odesim.load_model("hh")
    recording = clamp_experiment(hh, ClampSettings(duration_ms=samples * DT))
    found = identify(recording, hh, scheme="euler").parameters
    return [found[name] for name in ("C", "g_Na", "g_K", "g_L")]


def timed(work, samples: int) -> tuple[float, list[float]]:
    began = time.process_time()
    values = work(samples)
    return time.process_time() - began, values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1_000_000)
    samples = parser.parse_args().samples
    print(f"odesim's first call: {timed(with_odesim, samples)[0]:.2f} s")
    ours = [timed(with_odesim, samples) for _ in range(3)]
    plain = timed(plain_numpy, samples)
    ours += [timed(with_odesim, samples) for _ in range(4)]
    median = sorted(ours)[len(ours) // 2]
    print(f"{'':8}{'CPU s':>9}  C, g_Na, g_K, g_L (true: 1, 120, 36, 0.3)")
    for name, (seconds, values) in (("NumPy", plain), ("odesim", median)):
        print(f"{name:8}{seconds:9.3f}  {', '.join(f'{value:.5g}' for value in values)}")
    print(f"odesim is {plain[0] / median[0]:.0f} times faster (target: {TARGET}).")


if __name__ == "__main__":
    main()
