import tracemalloc

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from odesim import Recording, Stimulus
from odesim.fitting.artefacts.baselines import baseline_called_for
from odesim.fitting.statistics.overlaps import along_shapes, along_stretches, along_waves
from odesim.prediction.experiment import Experiment


def plainly(series, counted, shapes):
    shapes = shapes * counted[:, None]
    lengths = np.linalg.norm(shapes, axis=0)
    return (shapes[:, lengths > 1e-6] / lengths[lengths > 1e-6]).T @ series


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(20, 3000), st.integers(1, 5), st.sampled_from([0.02, 0.1, 1.0]), st.integers(0))
def test_overlaps_are_those_with_the_shapes_written_out(samples, repeats, dt, seed):
    random = np.random.default_rng(seed)
    counted = random.random(samples) < 0.8
    counted[5:10] = False  # the whole of the second stretch
    series = random.normal(size=(samples, repeats)) * counted[:, None]
    hz = np.append(random.uniform(40, 200, 3), 500 / dt)  # the last has no sine
    phases = 2e-3 * np.pi * np.outer(dt * np.arange(samples), hz)
    waves = np.hstack([np.cos(phases), np.sin(phases)])
    stretches = 1.0 * (np.arange(samples)[:, None] // 5 == np.arange(4))
    for found, shapes in (
        (along_waves(series, counted, dt, hz, sines=True), waves),
        (along_waves(series, counted, dt, hz, sines=False), waves[:, :4]),
        (along_stretches(series, counted, 5, 4), stretches),
        (along_shapes(series, counted, stretches), stretches),
    ):
        np.testing.assert_allclose(found, plainly(series, counted, shapes), atol=1e-8)


def test_hum_is_found_in_a_long_sweep_with_little_memory():
    samples, random = 400_000, np.random.default_rng(0)
    time = 0.1 * np.arange(samples)
    left = random.normal(0, 0.01, samples) + 0.002 * np.sin(2e-3 * np.pi * 59.93 * time)
    experiment = Experiment.of([Recording(Stimulus(1.0 * (time > 100), 0.1), left)])
    tracemalloc.start()
    baseline = baseline_called_for(experiment, [left[:, None]], 1.0, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert baseline.hum_hz == (59.93,)
    assert peak < 16 * left.nbytes
