"""A job's result as one row of a table."""

from collections.abc import Mapping
from typing import Any

from odesim.scripts.cli.keys import flatten


def figures_of(result: Mapping[str, Any]) -> dict[str, Any]:
    """Every single value of a result.json, by its dotted name. A closed loop adds the number of
    its recordings, and the errors of its last predictions."""
    first: dict[str, Any] = {key: result[key] for key in ("outcome", "winner") if key in result}
    if rounds := result.get("rounds"):
        first |= {"recordings": len(rounds), "prediction_rmse": rounds[-1]["prediction_rmse"]}
    if "ranking" in result:
        first["ranking"] = ", ".join(result["ranking"])
    flat = flatten(first | {key: value for key, value in result.items() if key not in first})
    return {
        name: value
        for name, value in flat.items()
        if name != "format" and not isinstance(value, list | dict)
    }
