"""How near loss and gradient come to what this processor can do, and where the rest goes.

    python benchmarks/floor.py

The floor is the count of vector multiply-adds, at the rate that a loop of nothing else reaches.
With n states a sample needs 3n² of them: the step, the adjoint's step, and its outer product.
"""

import time

import peers

peers.use_one_core()

import numpy as np  # noqa: E402
import torch  # noqa: E402

import odesim  # noqa: E402
from odesim.solvers.compiled.machine import Kernel, lane_count  # noqa: E402

CHAINS, TURNS = 12, 1_000_000


def write_multiply_adds(code, _):
    memory = code.args["values"].as_lanes()
    now = code.variables(memory.read(CHAINS))
    for _ in code.range(TURNS):
        now.write([value * 0.5 + 0.25 for value in now.read(CHAINS)])
    memory.write(now.read(CHAINS))


def multiply_adds_per_second():
    kernel = Kernel({"values": "array"}, write_multiply_adds, None, lane_count())
    values = np.ones(CHAINS * lane_count())
    return CHAINS * TURNS / peers.best_times({"": lambda: kernel(values.ctypes.data)})[""]


def profile(name, steps, batch):
    """The seconds of the quickest call, and those of it that are spent in kernels."""
    model, run, inside = odesim.load_model(name), Kernel.__call__, []
    u = torch.from_numpy(np.random.default_rng(0).choice([0.0, 10.0], steps // 20).repeat(20))
    theta = (
        torch.tensor([list(model.values().values())] * batch).double().squeeze().requires_grad_()
    )

    def call():
        inside.clear()
        y = odesim.simulate(model, u, 0.1, parameters=theta).reshape(-1)
        torch.autograd.grad(y @ y, theta)

    Kernel.__call__ = lambda *given: inside.append(peers.timed(lambda: run(*given))[0])
    try:
        end, results = time.perf_counter() + 1, []
        while len(results) < 5 or time.perf_counter() < end:
            results.append((peers.timed(call)[0], sum(inside)))
    finally:
        Kernel.__call__ = run
    return min(results), 3 * len(model.states) ** 2 * steps * batch / lane_count()


if __name__ == "__main__":
    rate = multiply_adds_per_second()
    print(f"{rate / 1e9:.1f} billion multiply-adds a second, each on {lane_count()} lanes\n")
    print("| Model | Steps | Batch | Call (ms) | In kernels | Floor |\n" + "|---" * 6 + "|")
    for case in [("opsin4", 2000, 1), ("opsin4", 2000, 96), ("opsin6_hill", 2000, 96)]:
        seconds, count = profile(*case)
        times = (f"{1000 * value:.3f}" for value in (*seconds, count / rate))
        print("|", " | ".join([*map(str, case), *times]), "|")
