"""Writes the code for recursive least squares, by which a readout follows a drifting cell."""

from collections.abc import Sequence

from odesim.compiler import Memory, Value
from odesim.fitting.forecast.compiled import Network, total


def adapt(
    network: Network,
    window: Sequence[Sequence[Value]],
    change: Value,
    features: Memory,
    covariance: Memory,
    prior: Memory,
    forgetting: Value,
) -> None:
    """Update the readout with one window of (voltages, currents), and the change that followed.

    The usual forgetting divides the covariance by a factor, so that it grows without bound for
    features that a quiet cell never excites. Here it relaxes towards the prior instead.
    """
    code, shape = network.code, network.shape
    error = change - network.change(window[0], window[1], features)[0]
    vectors, size = shape.vectors, shape.vectors * shape.width
    rows, prior_rows = covariance.as_lanes(), prior.as_lanes()
    sums = code.variables([code.constant(0)] * vectors)
    for i in code.range(size):
        feature = code.spread(features[i])
        sums.accumulate([feature * entry for entry in (rows + i * vectors).read(vectors)])
    direction = sums.read(vectors)
    products = [a * b for a, b in zip(direction, features.as_lanes().read(vectors), strict=True)]
    scale = 1 / (1 + total(sum(products[1:], products[0])))
    network.readout.as_lanes().accumulate([d * code.spread(error * scale) for d in direction])
    features.as_lanes().write(direction)
    relaxed, kept = code.spread(forgetting), code.spread(1 - forgetting)
    for i in code.range(size):
        share = code.spread(features[i] * scale)
        for j, entry in enumerate(direction):
            at = i * vectors + j
            rows[at] = (rows[at] - share * entry) * kept + prior_rows[at] * relaxed
