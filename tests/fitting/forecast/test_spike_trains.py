import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from odesim.fitting.forecast.spikes import count_met, isi_distance, spike_distance, spike_times

PYSPIKE = json.loads(Path(__file__).with_name("pyspike.json").read_text())
trains = st.lists(st.integers(0, 400), unique=True, max_size=30).map(lambda t: np.sort(t) / 4)


@pytest.mark.parametrize(("distance", "key"), [(isi_distance, "isi"), (spike_distance, "spike")])
def test_distances_are_pyspikes_even_with_no_spike_one_spike_or_spikes_on_the_edges(distance, key):
    pairs = itertools.combinations(map(np.array, PYSPIKE["trains"]), 2)
    assert [distance(a, b, 100) for a, b in pairs] == pytest.approx(PYSPIKE[key], abs=1e-11)


@given(trains, trains, st.sampled_from([isi_distance, spike_distance]))
def test_distances_are_symmetric_bounded_and_free_of_the_time_unit(a, b, distance):
    value = distance(a, b, 100)
    assert 0 <= value <= 1
    assert distance(a, a, 100) == 0
    assert distance(8 * b, 8 * a, 800) == pytest.approx(value)


@given(trains, trains)
def test_spikes_met_are_the_largest_matching_within_a_millisecond(target, train):
    near = abs(target[:, None] - train) <= 1
    largest = (maximum_bipartite_matching(csr_array(near)) >= 0).sum() if near.any() else 0
    assert count_met(target, train) == largest


def test_a_sine_spikes_where_it_rises_through_the_threshold():
    voltage = 60 * np.sin(2 * np.pi * np.arange(1000) * 0.1 / 25)
    assert spike_times(voltage, 0.1, 30) == pytest.approx(25 / 12 + 25 * np.arange(4), abs=1e-3)


def test_a_flicker_at_the_threshold_is_one_spike():
    assert spike_times(np.array([-10.0, 10, -1, 20, -50]), 0.1) == pytest.approx([0.05])
