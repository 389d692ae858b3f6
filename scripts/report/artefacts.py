"""What was stated, read, measured and fitted of the rig, and what it is confounded with."""

from collections.abc import Iterator, Mapping
from typing import Any

from odesim.scripts.report.blocks import Block, Heading, Table, Text, cell

# Each artefact's title, and the factor and the unit that it is shown with, if not its own.
_SHOWN: dict[str, tuple[str, float, str | None]] = {
    "filter_hz": ("Low-pass filter", 1, None),
    "series_mohm": ("Series resistance", 1, None),
    "membrane_pf": ("Capacitance", 1, None),
    "lag_ms": ("Lag of the unknown parts", 1, None),
    "latency_ms": ("Of that, latency", 1, None),
    "lost_driving_force": ("Driving force lost at the peak", 100, "%"),
    "rundown": ("Rundown in a sweep (below 0: run-up)", 100, "%"),
    "retention": ("State kept through a gap", 100, "%"),
    "holding": ("Holding current, mean", 1, None),
    "drift": ("Drift in a sweep, RMS", 1, None),
    "hum_hz": ("Mains frequency", 1, None),
    "hum": ("Amplitude of hum", 1, None),
}


def artefact_blocks(
    fits: Mapping[str, Mapping[str, Any]], config: Mapping[str, Any]
) -> Iterator[Block]:
    """`fits` are as `results.describe_fit` stored them. Runs from before artefacts get nothing."""
    if not fits or any("artefacts" not in fit for fit in fits.values()):
        return
    yield Heading("The rig and the cell's history", _assumed(config))
    rows = []
    for key, (title, factor, unit) in _SHOWN.items():
        entries = [fit["artefacts"].get(key) for fit in fits.values()]
        if first := next(filter(None, entries), None):
            values = [
                f"{cell(factor * e['value'], 4 if key.endswith('_hz') else 3)} {unit or e['unit']}"
                + " (at its limit)" * e["at_limit"]
                if e
                else "not needed"
                for e in entries
            ]
            rows.append([title, first["source"], *values, first["confounded_with"]])
    if rows:
        caption = "A wrong model bends the fitted values to its needs, so read the best one's."
        columns = ["Artefact", "Source", *fits, "Confounded with"]
        yield Table(columns, rows, caption * (len(fits) > 1))
    elif config["fit"]["artefacts"] != "none":
        yield Text("No artefact is allowed for: none is known, and none was found.")


def _assumed(config: Mapping[str, Any]) -> str:
    if config["fit"]["artefacts"] == "none":
        return "With fit.artefacts=none, the rig is taken as ideal, and each sweep as from rest."
    return (
        "Assumed: the filter is a four-pole Bessel, the rates ignore the voltage that the pipette "
        "loses, each sweep runs down by the same share, a sweep after a rest of unknown length "
        "starts fully recovered, and the rig's unknown parts lag by at most "
        f"{config['amplifier']['max_lag_ms']:g} ms. A fitted artefact is kept only where the data "
        "call for it."
    )
