"""The tables of `cross_validate=true`."""

from collections.abc import Iterator, Mapping
from typing import Any

from odesim.scripts.report.blocks import Block, Heading, Notes, Table, cell, rounded_to, titled


def protocol_blocks(result: Mapping[str, Any]) -> Iterator[Block]:
    """For each model: how each protocol's fit predicts the others, and the values that it has."""
    if not (found := result.get("cross_validation")):
        return
    names = found["protocols"]
    yield Heading("One protocol against another", found["statement"])
    yield Notes(found["notes"])
    for model, fits in found["fits"].items():
        caption = (
            f"{titled(f'RMSE of {model}', result['unit'])} on the protocol of each column. The "
            "diagonal holds fits, and the rest predictions."
        )
        rows = [[name, *fit["rmse"]] for name, fit in zip(names, fits, strict=True)]
        yield Table(["Fitted to", *names], rows, caption)

        whole = result["candidates"][model] if "candidates" in result else result
        intervals = whole["uncertainty"]["intervals"]
        rows = [
            [key, *(_value(fit, key) for fit in fits), _interval(intervals.get(key))]
            for key in whole["parameters"]
            if key not in whole["fixed"]
        ]
        caption = f"Parameters of {model} from each protocol alone, and from the main fit."
        caption += " A * marks a value that its protocol does not pin down." * any(
            fit["flags"].keys() & whole["parameters"].keys() for fit in fits
        )
        yield Table(["Parameter", *names, "Main fit's interval"], rows, caption)


def _value(fit: Mapping[str, Any], key: str) -> object:
    value = fit["parameters"].get(key)
    return f"{cell(value)}*" if key in fit["flags"] else value


def _interval(ends: list[float] | None) -> str:
    if not ends:
        return "not identified"
    return "\N{NO-BREAK SPACE}to ".join(rounded_to(end, (ends[1] - ends[0]) / 2) for end in ends)
