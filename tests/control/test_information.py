from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from odesim import load_model
from odesim.control import DesignSettings, StimulusSpace, design_stimulus
from odesim.control.design.information import InformedCriterion
from odesim.solvers import respond

SPACE = StimulusSpace(duration_ms=100, dt_ms=0.5, step_ms=5, lead_ms=5)
PULSE = SPACE.stimulus(SPACE.box())
NOISE = 0.002


def moved(model, logs):
    return model.with_values(
        {k: v * np.exp(z) for (k, v), z in zip(model.values().items(), logs, strict=True)}
    )


def jacobian(model, stimulus):
    steps = 1e-5 * np.eye(len(model.values()))
    ends = [[respond(moved(model, s), stimulus) for s in side] for side in (steps, -steps)]
    return np.subtract(*ends).T / 2e-5


def information(model, *stimuli):
    slopes = np.concatenate([jacobian(model, stimulus) for stimulus in stimuli])
    return slopes.T @ slopes + NOISE**2 * np.eye(slopes.shape[1])


def gain(models, criterion, stimulus):
    settings = DesignSettings(criterion=criterion)
    made = InformedCriterion(models, SPACE, settings, [PULSE], "auto", "auto", NOISE)
    return made.gain(made.of_levels(stimulus.input[SPACE.lead :: SPACE.hold][None])).item()


@pytest.fixture(scope="module")
def flicker():
    return SPACE.stimulus(np.random.default_rng(0).uniform(0, 10, SPACE.steps))


def test_the_refit_criterion_is_the_linearised_t_criterion(opsin3, opsin4, flicker):
    apart = respond(opsin3, flicker) - respond(opsin4, flicker)
    expected = 0
    for model in (opsin3, opsin4):
        slopes = jacobian(model, flicker)
        spread = np.eye(len(apart)) + slopes @ np.linalg.solve(information(model, PULSE), slopes.T)
        expected += apart @ np.linalg.solve(spread, apart) / len(apart) / 2
    assert gain([opsin3, opsin4], "refit", flicker) == pytest.approx(expected, rel=0.02)


def test_the_precision_criterion_is_the_growth_of_the_informations_determinant(opsin3, flicker):
    before, after = (np.linalg.det(information(opsin3, *s)) for s in ([PULSE], [PULSE, flicker]))
    assert gain([opsin3], "precision", flicker) == pytest.approx((after / before) ** 0.25, rel=1e-3)


def test_the_refit_design_finds_more_that_a_refit_leaves_than_equation_7():
    def left(pair, criterion):
        settings = DesignSettings(criterion=criterion, amplitude_cost=0, memory_cost=0)
        design = design_stimulus(pair, SPACE, settings, previous=[PULSE], noise=NOISE)
        return gain(pair, "refit", design.stimulus)

    pairs = combinations([load_model(f"opsin{states}") for states in (3, 4, 6)], 2)
    ratios = [left(pair, "refit") / left(pair, "separation") for pair in pairs]
    assert min(ratios) > 0.999  # the two criteria may share an optimum
    assert max(ratios) > 1.05


def test_a_difference_of_parameters_alone_counts_only_as_far_as_old_data_resist(opsin3, flicker):
    rival = opsin3.with_values({"theta3": 0.0202})

    def residual(logs):
        model = moved(rival, logs)
        old = respond(model, PULSE) - respond(rival, PULSE)
        return np.r_[respond(model, flicker) - respond(opsin3, flicker), old, NOISE * logs]

    left = 2 * least_squares(residual, np.zeros(4), gtol=1e-15).cost
    assert left < 0.7 * np.square(residual(np.zeros(4))).sum()
    assert gain([opsin3, rival], "refit", flicker) == pytest.approx(left / len(flicker), rel=0.03)


@pytest.mark.parametrize(
    "method", ["auto", "gradient", pytest.param("ipopt", marks=pytest.mark.needs("ipopt"))]
)
def test_a_d_optimal_stimulus_adds_more_information_than_random_ones(opsin3, method):
    settings = DesignSettings(method, criterion="precision", amplitude_cost=0, memory_cost=0)
    design = design_stimulus([opsin3], SPACE, replace(settings, iterations=30), previous=[PULSE])
    random = np.random.default_rng(5)
    others = [SPACE.stimulus(SPACE.telegraph(random, graded=bool(n % 2))) for n in range(20)]
    ours, *theirs = (
        np.linalg.det(information(opsin3, PULSE, s)) for s in [design.stimulus, *others]
    )
    assert ours > max(theirs)


@pytest.mark.parametrize("criterion", ["refit", "precision"])
def test_the_gradient_agrees_with_differences(opsin3, opsin4, criterion):
    settings = DesignSettings(criterion=criterion)
    made = InformedCriterion([opsin3, opsin4], SPACE, settings, [PULSE], "auto", "auto", NOISE)
    w, way = torch.from_numpy(np.random.default_rng(1).uniform(0.2, 0.8, (2, 1, SPACE.steps)))
    (gradient,) = torch.autograd.grad(made.gain(probe := w.clone().requires_grad_()), probe)
    slope = (made.gain(w + 1e-3 * way) - made.gain(w - 1e-3 * way)).item() / 2e-3
    assert (gradient * way).sum().item() == pytest.approx(slope, rel=1e-2)
