"""Loss and gradient through `odesim.simulate`, beside CasADi in C, JAX and torchdiffeq.

    python benchmarks/gradient.py [--models opsin4 hh] [--steps 2000] [--batches 1] [--smooth]

The loss is the mean squared output. A batch is that many parameter vectors under one stimulus,
each with its own gradient. All run in float64 on one core. The peers use RK4, with the fewest
steps a sample that keep their output within 1e-6 of its range of a tight reference. odesim uses
its default method, which must keep to the same accuracy. torchdiffeq takes seconds, so it runs
once, and past 2,000 steps only with --patient.
"""

import argparse
import os
import time
from functools import cache, lru_cache
from itertools import pairwise
from tempfile import TemporaryDirectory

import peers

peers.use_one_core()
os.environ["JAX_ENABLE_X64"] = "1"
# JAX's quickest settings here. With its default fusion emitters a batch does not finish in minutes.
os.environ["XLA_FLAGS"] = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_prefer_vector_width=512 "
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
)

import casadi as ca  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402
import torchdiffeq  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

import odesim  # noqa: E402

ACCURACY = 1e-6
STEP_MS = {"opsin4": 0.1, "opsin6_hill": 0.1, "hh": 0.01}


def stimulus(steps, smooth):
    """On and off at random every 20 samples, as designed stimuli are, or else a smooth wave."""
    random = np.random.default_rng(0)
    if smooth:
        return 5 + 5 * np.sin(np.cumsum(random.uniform(0, 0.05, steps)))
    return random.choice([0.0, 10.0], steps // 20).repeat(20)


@cache
def reference(name, steps, smooth):
    """By SciPy, at the model's own values."""
    theta, u, dt = (
        list(odesim.load_model(name).values().values()),
        stimulus(steps, smooth),
        STEP_MS[name],
    )
    edges = [0, *(np.flatnonzero(np.diff(u)) + 1), steps]
    x, y = getattr(peers, name)(np, theta, u[0])[0], []
    for begin, end in pairwise(edges):
        _, slope, output = getattr(peers, name)(np, theta, u[begin])
        times = dt * np.arange(end - begin + 1)
        path = solve_ivp(
            lambda t, x, f=slope: f(x), times[[0, -1]], x, "DOP853", times, rtol=1e-12, atol=1e-14
        ).y
        x = path[:, -1]
        y.append(output(path[:, :-1]))
    return np.concatenate(y)


def error(y, expected):
    return np.abs(np.ravel(y) - expected).max() / np.ptp(expected)


def with_casadi(trajectory, theta, u, folder):
    p, inputs = trajectory.mx_in()
    loss = ca.sumsqr(trajectory(p, inputs)) / len(u)
    both = peers.in_c(ca.Function("both", [p, inputs], [loss, ca.gradient(loss, p)]), folder)
    call = peers.on_arrays(both.map("batch", "serial", len(theta), [1], []), theta.ravel(), u)
    return lambda: call()[1]


def with_jax(equations, theta, u, dt, substeps):
    def loss(p, u):
        def step(x, level):
            _, slope, output = equations(jnp, list(p), level)
            return peers.rk4(slope, x, dt, substeps), output(x)

        start = [jnp.float64(value) for value in equations(jnp, list(p), u[0])[0]]
        # Recomputing each step in the backward pass is quicker than storing its parts.
        return jnp.mean(jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, u)[1] ** 2)

    both = jax.value_and_grad(loss)
    both = jax.jit(jax.vmap(both, (0, None)) if len(theta) > 1 else both)
    arguments = jnp.asarray(theta.squeeze()), jnp.asarray(u)
    return lambda: both(*arguments)[1].block_until_ready()


def with_torchdiffeq(equations, theta, u, dt, substeps):
    """By backpropagation, which is quicker than its adjoint."""
    p, u = torch.tensor(theta, requires_grad=True), torch.tensor(u)
    columns, times = p.unbind(1), dt * torch.arange(len(u), dtype=torch.float64)
    at_sample = lru_cache(1)(lambda sample: equations(torch, columns, u[sample]))
    start, _, output = at_sample(0)
    x = torchdiffeq.odeint(
        lambda t, x: torch.stack(at_sample(min(int(t / dt), len(u) - 1))[1](x.unbind())),
        torch.stack([value + 0 * columns[0] for value in start]),
        times,
        method="rk4",
        options={"perturb": True, "grid_constructor": lambda *_: grid(times, substeps)},
    )
    return torch.autograd.grad(output(x.unbind(1)).square().mean(0).sum(), p)[0]


def grid(times, substeps):
    within = times[:-1, None] + times.diff()[:, None] * torch.arange(substeps).double() / substeps
    return torch.cat([within.ravel(), times[-1:]])


def with_odesim(model, theta, u, dt):
    parameters, u = torch.tensor(theta.squeeze(), requires_grad=True), torch.tensor(u)

    def call():
        y = odesim.simulate(model, u, dt, parameters=parameters).reshape(-1)
        return torch.autograd.grad(y @ y / len(u), parameters)[0]

    return call


def compare(name, steps, batch, smooth, patient, folder):
    model, equations, dt = odesim.load_model(name), getattr(peers, name), STEP_MS[name]
    own, u, expected = (
        np.array(list(model.values().values())),
        stimulus(steps, smooth),
        reference(name, steps, smooth),
    )
    theta = own * np.exp(0.02 * np.random.default_rng(1).standard_normal((batch, len(own))))
    theta[0] = own
    for substeps in range(1, 30):
        trajectory = peers.casadi_trajectory(equations, len(own), steps, dt, substeps)
        if error(trajectory(own, u).full(), expected) <= ACCURACY:
            break
    assert error(odesim.simulate(model, u, dt).detach().numpy(), expected) <= ACCURACY
    makers = {
        "odesim": lambda: with_odesim(model, theta, u, dt),
        "CasADi": lambda: with_casadi(trajectory, theta, u, folder),
        "JAX": lambda: with_jax(equations, theta, u, dt, substeps),
    }
    calls, first_s, gradients = {}, {}, {}
    for who, make in makers.items():
        built_s, calls[who] = peers.timed(make, time.perf_counter)
        called_s, gradient = peers.timed(calls[who], time.perf_counter)
        first_s[who], gradients[who] = built_s + called_s, np.ravel(gradient)[: len(own)] * own
        assert error(gradients[who], gradients["odesim"]) < 1e-3, who
    times = peers.best_times(calls, turns=2)
    ratio = min(times["CasADi"], times["JAX"]) / times["odesim"]
    cells = [f"{1000 * times[who]:.4g} ({first_s[who]:.1f})" for who in times]
    cells.append("")
    if patient or steps <= 2000:
        seconds, gradient = peers.timed(lambda: with_torchdiffeq(equations, theta, u, dt, substeps))
        assert error(gradient[0].numpy() * own, gradients["odesim"]) < 1e-3
        cells[-1] = f"{1000 * seconds:,.0f}"
    row = [name, steps, batch, *cells, substeps, f"{ratio:.1f}"]
    print("|", " | ".join(map(str, row)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=STEP_MS, default=list(STEP_MS))
    parser.add_argument("--steps", nargs="+", type=int, default=[2000, 20000])
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 96])
    parser.add_argument("--smooth", action="store_true", help="change the input at every sample")
    parser.add_argument("--patient", action="store_true", help="run torchdiffeq on every case")
    options = parser.parse_args()
    print("Times in ms, with the seconds to compile and make the first call in brackets.\n")
    print("| Model | Steps | Batch | odesim | CasADi | JAX | torchdiffeq | Substeps | Ratio |")
    print("|---" * 9 + "|")
    with TemporaryDirectory() as folder:
        os.environ["ODESIM_CACHE"] = folder
        for name in options.models:
            for steps in options.steps:
                for batch in options.batches:
                    compare(name, steps, batch, options.smooth, options.patient, folder)


if __name__ == "__main__":
    main()
