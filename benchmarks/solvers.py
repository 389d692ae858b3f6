"""Loss and gradient on `compiled` beside `torchdiffeq`, and how `compiled` scales.

    python benchmarks/solvers.py [--steps 2000]

Both go through `odesim.simulate` and `backward`, on one core, under light that switches at random
every 20 samples. So that no overhead of ours counts against torchdiffeq, it also runs alone, on
equations written by hand. Memory is the growth of a fresh process (Linux or macOS).
"""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import peers

peers.use_one_core()

import numpy as np  # noqa: E402
import torch  # noqa: E402
import torchdiffeq  # noqa: E402

import odesim  # noqa: E402

DT_MS = 0.1


def light(steps, batch=1):
    levels = np.random.default_rng(0).choice([0.0, 10.0], (batch, steps // 20))
    return torch.from_numpy(levels.repeat(20, axis=1).squeeze())


def loss_and_gradient(model, steps, batch=1, **how):
    u = light(steps, batch)

    def call():
        model.zero_grad()
        odesim.simulate(model, u, DT_MS, **how).square().mean().backward()
        return [p.grad for p in model.parameters() if p.requires_grad]

    return call


def by_hand(model, steps):
    theta = torch.tensor(list(model.values().values()), dtype=torch.float64, requires_grad=True)
    u, times = light(steps), DT_MS * torch.arange(steps, dtype=torch.float64)

    def slope(time, x):
        return torch.stack(peers.opsin4(torch, theta.unbind(), u[int(time / DT_MS)])[1](x.unbind()))

    def call():
        how = {"method": "rk4", "options": {"perturb": True}, "adjoint_params": (theta,)}
        x = torchdiffeq.odeint_adjoint(slope, theta.new_zeros(3), times, **how)
        return torch.autograd.grad(peers.opsin4(torch, theta, 0)[2](x.T).square().mean(), theta)[0]

    return call


def beside_torchdiffeq(model, steps):
    compiled = loss_and_gradient(model, steps, solver="compiled")
    expected = torch.stack(compiled())
    ours = peers.best_times({"compiled": compiled}, seconds=1)["compiled"]
    print(f"compiled: {1000 * ours:.3f} ms")
    by_hand(model, 40)()
    rivals = {
        'solver="torchdiffeq", adaptive adjoint': loss_and_gradient(
            model, steps, solver="torchdiffeq"
        ),
        "torchdiffeq alone, adjoint of one RK4 step a sample": by_hand(model, steps),
    }
    for label, call in rivals.items():
        seconds, gradient = peers.timed(call)
        apart = (torch.stack(list(gradient)) / expected - 1).abs().max()
        ratio = f"{seconds / ours:,.0f} times as long"
        print(f"{label}: {seconds:.1f} s, {ratio}; gradients differ by {apart:.0e}", flush=True)


def megabytes(steps, batch):
    def peak():
        unit = 1e6 if sys.platform == "darwin" else 1e3
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

    model = odesim.load_model("opsin4")
    loss_and_gradient(model, 40, 2)()
    before = peak()
    loss_and_gradient(model, steps, batch)()
    return peak() - before


def without_a_loss(model, steps, batch):
    u = light(steps, batch)
    return lambda: odesim.simulate(model, u, DT_MS).backward(u)


def scaling(model, steps, batch):
    sizes = {"base": (steps, batch), "steps": (10 * steps, batch), "batch": (steps, 10 * batch)}
    times, own = (
        peers.best_times({name: make(model, *size) for name, size in sizes.items()}, 2)
        for make in (loss_and_gradient, without_a_loss)
    )
    # The fork server is small, so its children do not inherit this process's peak.
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        memory = {name: pool.submit(megabytes, *size).result() for name, size in sizes.items()}
    print(f"{steps} steps, batch {batch}: {1000 * times['base']:.1f} ms, {memory['base']:.0f} MB")
    for name in ("steps", "batch"):
        time, alone, peak = (cost[name] / cost["base"] for cost in (times, own, memory))
        print(
            f"10 times the {name}: {time:.1f} times the time ({alone:.1f} without Torch's loss), "
            f"{peak:.1f} times the memory"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=2000)
    steps = parser.parse_args().steps
    beside_torchdiffeq(odesim.load_model("opsin4"), steps)
    for base in (steps, 10 * steps):
        scaling(odesim.load_model("opsin4"), base, 96)
