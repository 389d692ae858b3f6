"""Run in a process of its own, in the folder of compiled mechanisms: jobs in, currents out."""

import json
from pathlib import Path

from neuron import h


def clamp(mechanism, input, dt, voltage, adaptive):
    """The point process's current in nA at each sample, in a cell too large to change potential."""
    soma = h.Section()
    soma.cm = 1e15
    channel = getattr(h, mechanism)(soma(0.5))
    solver = h.CVode()
    solver.active(adaptive)
    solver.atol(1e-10)
    h.dt = dt / 100
    currents = []
    for n, value in enumerate(input):
        if voltage is not None:
            channel.input = value
        soma.v = value if voltage is None else voltage
        if n == 0:
            h.finitialize(soma.v)
        if adaptive:
            solver.re_init()
        h.fcurrent()
        currents.append(channel.i)
        if adaptive:
            solver.solve((n + 1) * dt)
        else:
            for _ in range(100):
                h.fadvance()
    return currents


if __name__ == "__main__":
    jobs = json.loads(Path("jobs.json").read_text())
    currents = {
        name: [clamp(**job, adaptive=adaptive) for adaptive in (True, False)]
        for name, job in jobs.items()
    }
    Path("currents.json").write_text(json.dumps(currents))
