import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from odesim import Recording, Stimulus, load_model, simulate
from odesim.fitting.batch.levenberg import BatchStep
from odesim.fitting.search.levenberg import LevenbergMarquardt
from odesim.fitting.search.surrogate import RELAXING, RESTLESS, surrogate
from odesim.prediction.experiment import Experiment, Sweep
from odesim.prediction.predictor import Predictor


def stretches(lengths, seed, masked=False):
    random = np.random.default_rng(seed)
    u = np.repeat(np.arange(len(lengths)) % 3, lengths).astype(float)
    mask = np.arange(len(u)) // 70 % 5 != 3 if masked else None
    return Recording(Stimulus(u, 0.2), random.standard_normal(len(u)), mask=mask)


@given(
    st.lists(st.lists(st.integers(1, 900), min_size=1, max_size=3), min_size=1, max_size=2),
    st.booleans(),
    st.sampled_from([RELAXING, RESTLESS]),
)
def test_a_surrogate_keeps_the_sums_of_its_recording(lengths, masked, doublings):
    recordings = [stretches(one, seed, masked) for seed, one in enumerate(lengths)]
    for recording, sweep in zip(
        recordings, surrogate(Experiment.of(recordings), doublings).sweeps, strict=True
    ):
        time, counted = np.cumsum(sweep.step) - sweep.step, recording.counted
        assert sweep.step.sum() == pytest.approx(recording.stimulus.duration)
        assert sweep.weight.min() >= 0
        assert sweep.weight @ time**4 == pytest.approx(counted @ recording.stimulus.time**4)
        total = sweep.weight @ sweep.target[:, 0]
        assert total == pytest.approx(counted @ recording.output, abs=1e-8)
        held = np.repeat(sweep.input[:, 0], np.round(sweep.step / 0.2).astype(int))
        assert np.array_equal(held, recording.stimulus.input)


@pytest.mark.parametrize("name", ["opsin3", "opsin6_hill"])
def test_a_surrogate_a_twentieth_the_size_has_the_information_of_all_samples(name):
    model, recording = load_model(name), stretches([500, 3000, 2500, 4000], 0)
    theta = torch.tensor([list(model.values().values())], dtype=torch.float64)
    whole = Experiment.of([recording])
    decimated = surrogate(whole, RELAXING)
    predictors = (Predictor(model, one, free=range(theta.shape[1])) for one in (decimated, whole))
    few, every = (one.gram(one.theta, theta)[0, :-1, :-1] for one in predictors)
    assert decimated.samples < len(recording) / 20
    assert ((few - every).abs() <= 1e-3 * every.diag().outer(every.diag()).sqrt()).all()


@pytest.mark.parametrize("fastest", [1, 1e4])
def test_steps_that_double_at_more_levels_than_are_kept_land_on_the_samples(fastest):
    model = load_model("opsin6")
    model = model.with_values({"theta2": fastest})
    counts, levels = (
        np.tile(2 ** np.arange(9).repeat(2), 8),
        np.repeat([0, 1, 5, 0, 2, 1, 0, 9], 18),
    )
    theta = torch.tensor(list(model.values().values()), dtype=torch.float64, requires_grad=True)
    y = simulate(model, levels.repeat(counts), 0.1, parameters=theta)[counts.cumsum() - counts]
    sweep = Sweep(0.1 * counts, 1.0 * levels[:, None], 0.0 * levels[:, None], 1.0 + 0 * levels)
    predictor = Predictor(model, Experiment((sweep,)), free=range(len(theta)))
    v = next(predictor.jacobians(predictor.theta))[0, :, 0]
    assert v[:, -1].tolist() == pytest.approx(y.tolist(), abs=1e-9)
    (gradient,) = torch.autograd.grad(y.sum(), theta)
    assert (v[:, :-1].sum(0) * theta).tolist() == pytest.approx(
        (gradient * theta).tolist(), abs=1e-6
    )


def rosenbrock(z):
    """Its residuals are 10·(y − x²) and 1 − x. It diverges for y above 5."""
    x, y = z.T
    rows = [[-20 * x, 10 + 0 * x, 10 * (y - x * x)], [0 * x - 1, 0 * x, 1 - x]]
    v = torch.stack([torch.stack(row, -1) for row in rows], 1)
    return (v.mT @ v).masked_fill((y > 5)[:, None, None], torch.nan)


@pytest.mark.parametrize(("highest", "least"), [(9.0, [1, 1]), (0.5, [0.5, 0.25])])
def test_the_kernel_and_torch_take_the_same_steps_to_the_least_point_in_the_box(highest, least):
    box = torch.tensor([-9.0, -9.0]).double(), torch.tensor([highest, 9.0]).double()
    optimizer, step = (
        LevenbergMarquardt(rosenbrock, box, 1e-14, 0),
        BatchStep(rosenbrock, *box, 1e-14, 0),
    )
    starts = torch.tensor([[-1.2, 1], [0.3, -4], [-2.2, 4.9], [0, 6]], dtype=torch.float64)
    begun = state = optimizer.begin(starts)
    for _ in range(5):
        state = step(state)
    for ours, theirs in zip(optimizer.run(begun, 5), state, strict=True):
        torch.testing.assert_close(ours[:3], theirs[:3])
    end = optimizer.run(begun, 200)
    assert end.z[:3].tolist() == [pytest.approx(least, abs=1e-6)] * 3
    assert end.cost[3] == torch.inf
    assert optimizer.predicted_reduction(end) < 1e-12 < optimizer.predicted_reduction(begun)
