"""The delay embedding, as matrices that act on a window, and the choice of its dimension."""

import numpy as np
from scipy.spatial import KDTree

from odesim.fitting.forecast.settings import ForecastSettings
from odesim.fitting.forecast.windows import Stretches, Windows
from odesim.recording import Array

_DIMENSIONS = range(1, 7)
# A further delay must lower the error by this share. Each one thins out the centres.
_WORTHWHILE = 0.1
_MOST_NEIGHBOURS, _MOST_QUERIES = 50_000, 10_000
#: R of the paper's Eq. 9, per mV².
PAPER_SHARPNESS = 0.01


def embed(data: Stretches, settings: ForecastSettings) -> tuple[Array, Array]:
    """The matrices that take a window to the units' input, and to the linear features."""
    gain = _input_gain(data) if settings.form == "intrinsic" else None
    dimension = settings.dimension or choose_dimension(data, settings.lag, gain)
    length = _length(dimension, settings.lag)
    rows = data.windows(length).rows
    projection = _delays(dimension, settings.lag, length, gain)
    basis = np.eye(2 * length + 1)
    if gain is None:
        pair = basis[length] + basis[length + 1]
        return projection * PAPER_SHARPNESS**0.5, pair[None] / np.std(rows @ pair)
    projection = _whitened(projection, rows)
    return projection, np.vstack([projection, _whitened(basis[[length]], rows), basis[-1]])


def choose_dimension(data: Stretches, lag: int, gain: float | None) -> int:
    """The least dimension whose simplex projection is nearly as good as the best one's."""
    length = _length(max(_DIMENSIONS), lag)
    windows = data.windows(length)
    change = windows.change - (gain or 0) * windows.rows[:, length]
    errors = []
    for dimension in _DIMENSIONS:
        projection = _delays(dimension, lag, length, gain)
        if gain is not None:
            projection = _whitened(projection, windows.rows)
        errors.append(simplex_error(windows.rows @ projection.T, change))
    return _DIMENSIONS[int(np.argmax(np.array(errors) <= (1 + _WORTHWHILE) * min(errors)))]


def simplex_error(states: Array, outcomes: Array) -> float:
    """Sugihara and May's simplex projection: the root mean square error of predicting an outcome
    from those of the dimension + 1 nearest states, which come from other stretches of time."""
    known = np.arange(len(states)) * 10 // len(states) % 2 == 0
    library, asked = (
        (index := np.flatnonzero(part))[:: -(-len(index) // most)]
        for part, most in ((known, _MOST_NEIGHBOURS), (~known, _MOST_QUERIES))
    )
    distances, nearest = KDTree(states[library]).query(states[asked], states.shape[1] + 1)
    weights = np.exp(-distances / np.maximum(distances[:, :1], 1e-12))
    predicted = np.average(outcomes[library][nearest], axis=1, weights=weights)
    return float(np.sqrt(np.mean((predicted - outcomes[asked]) ** 2)))


def _length(dimension: int, lag: int) -> int:
    """At least two, since the paper's form and the controller both read the last current."""
    return max(2, (dimension - 1) * lag + 1)


def _input_gain(data: Stretches) -> float:
    """What one sample of current does to the voltage, which is about dt / C."""
    windows: Windows = data.windows(length := 4)
    scale = abs(windows.rows).max(axis=0).clip(1e-300)
    weights = np.linalg.lstsq(windows.rows / scale, windows.change, rcond=1e-8)[0] / scale
    # A smooth current is nearly a sum of its last few samples, so their weights cancel wildly.
    current = windows.rows[:, length : 2 * length] / scale[length]
    past = np.column_stack([current[:, 1:], windows.rows[:, -1]])
    surprise = current[:, 0] - past @ np.linalg.lstsq(past, current[:, 0], rcond=1e-8)[0]
    return float(weights[length]) if surprise.std() > 0.1 * current[:, 0].std() else 0.0


def _delays(dimension: int, lag: int, length: int, gain: float | None) -> Array:
    """Delayed voltages. With a gain: the voltage, then each lag's change less the current's part,
    which leaves the cell's own currents, whatever a controller injects."""
    matrix = np.zeros((dimension, 2 * length + 1))
    for k, row in enumerate(matrix):
        row[k * lag] = 1
        if k and gain is not None:
            row[(k - 1) * lag], row[k * lag] = 1, -1
            row[length + (k - 1) * lag + 1 : length + k * lag + 1] = -gain
    return matrix


def _whitened(matrix: Array, rows: Array) -> Array:
    """Its results on these rows have mean zero and unit covariance."""
    states = rows @ matrix.T
    centred = matrix.copy()
    centred[:, -1] -= states.mean(axis=0)
    covariance = np.atleast_2d(np.cov(states.T))
    covariance += 1e-10 * np.trace(covariance) * np.eye(len(matrix))
    return np.linalg.solve(np.linalg.cholesky(covariance), centred)
