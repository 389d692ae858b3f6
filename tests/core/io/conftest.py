from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture
def cell():
    """A noisy answer to a light pulse, in ms and nA, with few enough digits to survive as text."""
    time = np.round(-2 + 0.1 * np.arange(120), 1)
    light = np.where((time >= 0) & (time < 5), 1.5, 0.0)
    rise = 1 - np.exp(-np.clip(time, 0, 5))
    noise = np.random.default_rng(0).normal(0, 0.01, len(time))
    current = np.round(-rise * np.exp(-np.clip(time - 5, 0, None) / 4) + noise, 6)
    return SimpleNamespace(time=time, light=light, current=current)


@pytest.fixture
def save(tmp_path):
    """Write a header and columns as a text table, and return its path."""

    def save(header, *columns, name="cell.csv", separator=",", edit=str, encoding="utf-8"):
        rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        text = edit("\n".join([header] * bool(header) + rows) + "\n")
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture
def plain(cell, save):
    """Write the cell as a plain recording."""

    def plain(**options):
        return save("time_ms,light,current_nA", cell.time, cell.light, cell.current, **options)

    return plain


@pytest.fixture
def assert_is_cell(cell):
    def check(recordings, unit="nA", scale=1, start=-2.0):
        (recording,) = recordings
        assert (recording.stimulus.dt, recording.stimulus.start) == (0.1, start)
        assert recording.channel.unit == unit
        np.testing.assert_array_equal(recording.stimulus.input, cell.light)
        np.testing.assert_allclose(recording.output, scale * cell.current, rtol=1e-12, atol=0)

    return check
