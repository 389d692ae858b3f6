"""What the runs of one reference and pair add up to, and what the paper printed for them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Run = Mapping[str, Any]

# Table I of Pagnier et al., "A Closed-loop Framework to Discriminate Models Using Optimal Control":
# each candidate's mean discrepancy, and its deviation, in round 40 of 10 runs.
PUBLISHED = {
    ("opsin3", "3v4"): ((0.090, 0.182), (1.334, 0.181)),
    ("opsin3", "3v6"): ((0.432, 0.736), (3.393, 3.465)),
    ("opsin3", "4v6"): ((0.978, 0.492), (1.281, 0.491)),
    ("opsin4", "3v4"): ((0.320, 0.176), (0.228, 0.118)),
    ("opsin4", "3v6"): ((0.469, 0.169), (0.284, 0.094)),
    ("opsin4", "4v6"): ((0.230, 0.193), (1.044, 2.463)),
    ("opsin6", "3v4"): ((0.571, 0.338), (0.226, 0.132)),
    ("opsin6", "3v6"): ((0.473, 0.255), (0.279, 0.142)),
    ("opsin6", "4v6"): ((0.725, 1.287), (0.718, 1.414)),
}
_ROUNDING = 1e-17  # stands in for an error of exactly zero, in a ratio


def errors_of(runs: Sequence[Run], name: str) -> np.ndarray:
    """A stored error is null where the prediction diverged."""
    errors = [run["prediction_rmse"][name] for run in runs]
    return np.array([np.inf if error is None else error for error in errors])


def summarise(runs: Sequence[Run]) -> list[dict[str, Any]]:
    cells: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        cells.setdefault((run["reference"], run["pair"]), []).append(run)
    return [_cell(*key, members) for key, members in cells.items()]


def sentence(cells: Sequence[Mapping[str, Any]]) -> str:
    with_truth = [cell for cell in cells if cell["contains_truth"]]
    if not with_truth:
        return (
            f"No pair of these {sum(cell['runs'] for cell in cells)} runs contains its reference."
        )
    won = sum(cell["wins"][cell["reference"]] for cell in with_truth)
    wrong = sum(sum(cell["wins"].values()) for cell in with_truth) - won
    return (
        f"The true model wins {won} of the {sum(cell['runs'] for cell in with_truth)} runs that "
        f"contain it, and its rival {wrong}. They take at most "
        f"{max(cell['most_recordings'] for cell in with_truth)} recordings."
    )


def _cell(reference: str, pair: str, runs: Sequence[Run]) -> dict[str, Any]:
    """`ratio` is the rival's error over that of the `leader`: the truth, or else the better."""
    errors = {name: errors_of(runs, name) for name in runs[0]["prediction_rmse"]}
    leader, rival = sorted(errors, key=lambda name: (name != reference, np.median(errors[name])))
    with np.errstate(invalid="ignore", over="ignore"):
        ratios = np.maximum(errors[rival], _ROUNDING) / np.maximum(errors[leader], _ROUNDING)
        figures = {
            name: {"mean": own.mean(), "sd": own.std(), "median": np.median(own)}
            for name, own in errors.items()
        }
    outcomes = [run["outcome"] for run in runs]
    return {
        "reference": reference,
        "pair": pair,
        "runs": len(runs),
        "contains_truth": leader == reference,
        "leader": leader,
        "median_ratio": np.median(np.where(np.isnan(ratios), 1.0, ratios)),
        "leader_predicts_better": int((ratios > 1).sum()),
        "wins": {name: sum(run["winner"] == name for run in runs) for name in errors},
        "outcomes": {outcome: outcomes.count(outcome) for outcome in sorted(set(outcomes))},
        "most_recordings": max(run["recordings"] for run in runs),
        "prediction_rmse": figures,
    }
