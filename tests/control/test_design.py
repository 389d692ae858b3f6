import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from odesim import InputError, Stimulus, load_model
from odesim.control import DesignSettings, StimulusSpace, design_stimulus, ipopt, separation
from odesim.control.design.criterion import Criterion
from odesim.solvers import respond

EIGHT_STEPS = StimulusSpace(duration_ms=45, dt_ms=0.5, step_ms=5, lead_ms=5, energy_floor=0)
FREE = DesignSettings(criterion="separation", amplitude_cost=0, memory_cost=0)
needs_ipopt = pytest.mark.needs("ipopt")
every_method = pytest.mark.parametrize(
    "method", ["auto", "gradient", pytest.param("ipopt", marks=needs_ipopt)]
)


@pytest.fixture(scope="module")
def pair(opsin3, opsin4):
    return [opsin3, opsin4]


def apart(first, second, stimulus):
    return np.sqrt(np.mean((respond(first, stimulus) - respond(second, stimulus)) ** 2))


def power(design):
    return np.mean((design.stimulus.input / 10) ** 2)


@every_method
def test_no_stimulus_on_a_grid_of_levels_beats_the_design(pair, method):
    space = replace(EIGHT_STEPS, duration_ms=30)
    grid = itertools.product([0, 1, 4, 10], repeat=space.steps)
    best = max(apart(*pair, space.stimulus(np.array(levels))) for levels in grid)
    design = design_stimulus(pair, space, replace(FREE, method=method))
    assert design.converged
    assert design.separation == pytest.approx(apart(*pair, design.stimulus))
    assert design.separation >= 0.999 * best


def test_the_criterion_is_equation_7_with_a_memory_of_five(pair):
    random, space = np.random.default_rng(0), replace(EIGHT_STEPS, duration_ms=43)
    previous = [Stimulus(random.uniform(0, 10, space.samples), 0.5) for _ in range(7)]
    settings = DesignSettings(amplitude_cost=0.3, memory_cost=0.2)
    criterion = Criterion(pair, space, settings, previous, "auto", "auto")
    criterion.scale = 0.01
    w = random.random(space.steps)
    stimulus = space.stimulus(10 * w)
    u = stimulus.input / 10
    expected = (
        apart(*pair, stimulus) ** 2 / 0.01
        - 0.3 * np.mean(u * u)
        - 0.2 * sum(np.mean(u * old.input / 10) for old in previous[-5:])
    )
    assert criterion(torch.tensor(w[None])).item() == pytest.approx(expected)


@every_method
def test_a_cost_on_amplitude_dims_the_light_down_to_the_energy_floor(pair, method):
    free, costly = (replace(FREE, method=method, amplitude_cost=c) for c in (0, 100))
    floored = design_stimulus(pair, replace(EIGHT_STEPS, energy_floor=0.2), costly)
    assert power(design_stimulus(pair, EIGHT_STEPS, costly)) < 0.05
    assert 0.2 <= power(floored) < 0.21 < power(design_stimulus(pair, EIGHT_STEPS, free))


@every_method
def test_the_memory_keeps_light_away_from_where_it_was(pair, method):
    earlier = EIGHT_STEPS.stimulus(np.array([10.0] * 4 + [0.0] * 4))

    def overlap(**settings):
        settings = replace(FREE, method=method, memory_cost=1000, **settings)
        design = design_stimulus(pair, EIGHT_STEPS, settings, previous=[earlier])
        return np.mean(design.stimulus.input * earlier.input)

    assert overlap() < 0.01 * overlap(memory=0)


@given(
    st.lists(st.floats(-3, 3), min_size=8, max_size=8),
    st.floats(0, 0.88),
    st.sampled_from([(0, 10, 0), (-120, 40, -80), (-100, -20, -20)]),
)
def test_any_levels_are_projected_into_the_box_and_above_the_floor(pair, levels, floor, box):
    low, high, rest = box
    space = replace(EIGHT_STEPS, low=low, high=high, rest=rest, energy_floor=floor)
    criterion = Criterion(pair, space, FREE, [], "auto", "auto")
    u = criterion.inputs(criterion.project(torch.tensor([levels], dtype=torch.float64))).numpy()
    assert low - 1e-9 <= u.min() <= u.max() <= high + 1e-9
    assert np.mean((u - rest) ** 2) >= (floor - 1e-12) * max(high - rest, rest - low) ** 2


def test_levels_are_held_for_a_step_after_a_lead_at_rest(pair):
    u = design_stimulus(pair, EIGHT_STEPS).stimulus.input
    assert not u[:10].any()
    assert not np.ptp(u[10:].reshape(8, 10), axis=1).any()


def test_a_joint_design_does_not_give_up_the_hard_pair_for_an_easy_one(opsin3):
    twin, loud = opsin3.with_values({"theta2": 0.055}), opsin3.with_values({"theta4": -50})
    joint = design_stimulus([opsin3, twin, loud], EIGHT_STEPS, FREE)
    easy = design_stimulus([opsin3, loud], EIGHT_STEPS, FREE)
    pairs = [apart(*two, joint.stimulus) for two in itertools.combinations([opsin3, twin, loud], 2)]
    assert separation([opsin3, twin, loud], joint.stimulus) == pytest.approx(
        np.prod(pairs) ** (1 / 3), rel=1e-4
    )
    assert pairs[0] > apart(opsin3, twin, easy.stimulus)


@pytest.mark.parametrize("criterion", ["separation", "refit"])
def test_the_design_is_the_same_in_other_units(opsin3, criterion):
    def design(light, current):
        values = {"theta1": 0.24 / light, "theta3": 0.02 / light, "theta4": -0.533 * current}
        first = opsin3.with_values(values)
        models = [first, first.with_values({"theta2": 0.1})]
        space, settings = replace(EIGHT_STEPS, high=10 * light), DesignSettings(criterion=criterion)
        return design_stimulus(models, space, settings).stimulus.input / light

    assert design(2.0**56, 1024) == pytest.approx(design(1, 1), abs=1e-3)


@every_method
@pytest.mark.parametrize("criterion", ["separation", "refit"])
def test_identical_models_get_a_valid_stimulus_and_no_separation(opsin3, method, criterion):
    space = replace(EIGHT_STEPS, energy_floor=0.1)
    settings = DesignSettings(method, criterion=criterion, iterations=6)
    design = design_stimulus([opsin3, opsin3], space, settings)
    assert design.separation == 0
    assert power(design) >= 0.1


def test_a_design_that_runs_out_of_time_says_so(pair):
    design = design_stimulus(pair, EIGHT_STEPS, budget_s=0)
    assert not design.converged
    assert "not an optimum" in design.message
    assert design.separation > 0


@needs_ipopt
def test_ipopt_finds_the_nearest_point_outside_a_ball():
    target, start = torch.tensor([0.3, 0.4]).double(), torch.tensor([0.9, 0.9]).double()
    solution = ipopt.maximise(
        lambda x: -(x - target).square().sum(), start, (0, 1), lambda x: x.square().sum() - 1, 200
    )
    assert solution.converged
    assert solution.point.tolist() == pytest.approx([0.6, 0.8], abs=5e-3)


@needs_ipopt
def test_ipopts_failure_is_never_called_an_optimum(pair):
    space = StimulusSpace(duration_ms=100, dt_ms=0.5)
    design = design_stimulus(pair, space, DesignSettings("ipopt", iterations=1))
    assert not design.converged
    assert "Maximum number of iterations" in design.message
    start = torch.full((2,), 0.5).double()
    assert not ipopt.maximise(torch.sum, start, (0, 1), lambda x: x.sum() - 5, 200).converged


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("place", [0, 1])
@needs_ipopt
def test_an_exception_in_an_ipopt_callback_reaches_the_user(error, place):
    calls = itertools.count()

    def fragile(x):
        if next(calls) == 2:
            raise error("mine")
        return x.sin().sum()

    functions = [lambda x: x.sin().sum()] * 2
    functions[place] = fragile
    with pytest.raises(error, match="mine"):
        ipopt.maximise(functions[0], torch.full((3,), 0.2).double(), (0, 2), functions[1], 200)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: StimulusSpace(energy_floor=0.95), "energy_floor.*only 0.9"),
        (lambda: StimulusSpace(high=0), "high"),
        (lambda: StimulusSpace(rest=11), "rest"),
        (lambda: StimulusSpace(duration_ms=1e9), "duration_ms"),
        (lambda: DesignSettings(method="newton"), "newton"),
        (lambda: DesignSettings(criterion="refitt"), 'mean "refit"'),
        (lambda: DesignSettings(contest="league"), "league"),
        (lambda: DesignSettings(sharpen=-1), "sharpen"),
        (lambda: design_stimulus([load_model("opsin3")]), "at least two"),
    ],
)
def test_an_impossible_design_is_refused_at_the_start(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
