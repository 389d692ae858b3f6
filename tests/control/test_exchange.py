import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from odesim import load_model, simulate
from odesim.control import DesignSettings, StimulusSpace, design_stimulus
from odesim.control.design.exchange import Exchange
from odesim.models.files import parse_model
from odesim.solvers import respond
from odesim.solvers.system import system_of

FREE = DesignSettings(criterion="separation", amplitude_cost=0, memory_cost=0)
GATE = """
input: V
states: [C, O]
start: steady
parameters: {a: 0.3, b: 0.1, k: 0.04, g: 0.01}
transitions: {C -> O: a * exp(k * V), O -> C: b * exp(-k * V)}
output: g * O * (V + 90) + 0.1 * C
"""
GATES = [parse_model(GATE), parse_model(GATE).with_values({"a": 1, "k": 0.02})]
OPSINS = [load_model("opsin4"), load_model("opsin3")]


def begin(models, space, seed=0):
    pair = [(system_of(m), np.array(list(m.values().values()))) for m in models]
    return Exchange(pair, space, np.random.default_rng(seed).uniform(-1, 1, (11, space.steps)))


def after_the_lead(models, space, w):
    stimulus = space.stimulus(space.rest + abs(space.strongest - space.rest) * w)
    apart = respond(models[0], stimulus) - respond(models[1], stimulus)
    return np.sum(apart[space.lead :] ** 2) / space.samples


@given(st.integers(1, 9), st.integers(1, 7), st.integers(2, 40), st.booleans())
def test_what_an_exchange_reckons_is_what_a_simulation_gives(lead, hold, length, voltage):
    ends = {"low": -120, "high": 40, "rest": -80} if voltage else {}
    space = StimulusSpace(lead + length, 1, min(hold, length), lead, energy_floor=0, **ends)
    models = GATES if voltage else OPSINS
    exchange = begin(models, space)
    reckoned = exchange.improve(np.zeros((space.steps, 2)), 1, math.inf)
    simulated = [after_the_lead(models, space, w) for w in exchange.w]
    assert sorted(reckoned, reverse=True) == pytest.approx(simulated, rel=1e-9, abs=1e-15)


def test_no_change_of_one_level_improves_on_a_finished_exchange(lanes):
    space = StimulusSpace(duration_ms=43, dt_ms=0.5, step_ms=5, lead_ms=5)
    costs = np.random.default_rng(1).uniform(0, 1e-4, (space.steps, 2))
    exchange = begin(OPSINS, space)
    exchange.improve(costs, 50, math.inf)
    best = exchange.w[0]
    assert exchange.kernel.lanes == lanes

    def value(w):
        return after_the_lead(OPSINS, space, w) - costs[:, 0] @ w - costs[:, 1] @ w**2

    others = [
        np.where(np.arange(space.steps) == step, level, best)
        for step in range(space.steps)
        for level in exchange.grid[::4]
    ]
    assert max(map(value, others)) == pytest.approx(value(best), rel=1e-6)


@pytest.mark.parametrize(("models", "ends"), [(OPSINS, (0, 10, 0)), (GATES, (-120, 40, -80))])
def test_an_exchange_does_as_well_as_gradient_ascent(models, ends):
    space = StimulusSpace(100, 0.5, 2, 10, *ends)
    ours, theirs = (
        design_stimulus(models, space, replace(FREE, method=method))
        for method in ("auto", "gradient")
    )
    assert ours.separation >= 0.999 * theirs.separation
    assert ends[0] <= ours.stimulus.input.min() < ours.stimulus.input.max() <= ends[1]


def test_a_sweep_reckons_what_torch_does_at_either_width(lanes):
    space = StimulusSpace(duration_ms=43, dt_ms=0.5, step_ms=5, lead_ms=5)
    exchange = begin(OPSINS, space)
    reckoned = exchange.improve(np.zeros((space.steps, 2)), 1, math.inf)
    u = np.stack([space.stimulus(space.high * w).input for w in exchange.w])
    first, second = (simulate(model, u, 0.5, solver="scan").detach() for model in OPSINS)
    expected = (first - second)[:, space.lead :].square().sum(1) / space.samples
    assert sorted(reckoned, reverse=True) == pytest.approx(expected.tolist(), rel=1e-9)


def test_an_output_that_is_not_linear_in_the_states_is_left_to_the_gradient():
    models = [parse_model(GATE.replace("g * O *", "g * O ** 4 *")), GATES[1]]
    space = StimulusSpace(20, 0.5, 2, 2, -120, 40, -80)
    ours, theirs = (
        design_stimulus(models, space, replace(FREE, method=method, iterations=5))
        for method in ("auto", "gradient")
    )
    assert np.array_equal(ours.stimulus.input, theirs.stimulus.input)


@pytest.mark.parametrize("fast", [1e5, 1e15])
def test_a_design_for_a_very_stiff_scheme_does_as_well_as_gradient_ascent(fast):
    stiff = OPSINS[0].with_values({"theta2": fast, "theta4": fast})
    ours, theirs = (
        design_stimulus([stiff, OPSINS[1]], StimulusSpace(40, 0.5, 2, 2), replace(FREE, method=m))
        for m in ("auto", "gradient")
    )
    assert ours.separation >= 0.999 * theirs.separation


def test_a_candidate_that_diverges_ends_an_exchange_with_a_message():
    wild = OPSINS[1].with_values({"theta1": torch.inf})
    design = design_stimulus([wild, OPSINS[0]], StimulusSpace(20, 0.5, 2, 2), FREE)
    assert "diverges" in design.message
    assert np.isfinite(design.stimulus.input).all()
