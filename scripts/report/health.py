"""The part of a closed loop's page that follows the cell's health."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import MaxNLocator

from odesim.scripts.cli.keys import lookup
from odesim.scripts.report import Block, Figure, Heading, Table, plots
from odesim.scripts.report.blocks import titled
from odesim.scripts.store.run_folder import RunFolder


def health_blocks(folder: RunFolder) -> Iterator[Block]:
    """Nothing for `hardware=virtual`, whose cell cannot fail."""
    result = folder.read_json()
    rounds = [one for one in result["rounds"] if "health" in one]
    rejected = result.get("rejected", [])
    if not (rounds or rejected) or lookup(folder.read_config(), "hardware.rig") == "virtual":
        return
    panels = {
        "holding": titled("Holding current", result["unit"]),
        "noise": titled("Noise at rest", result["unit"]),
        "response": "Response, against the first",
        "clipped": "Share of samples clipped",
    }
    with plots.style():
        figure = plots.canvas(plots.WIDE, 2.1)
        for axes, (key, title) in zip(
            figure.subplots(1, 4, sharex=True), panels.items(), strict=True
        ):
            for entries, look in ((rounds, "k.-"), (rejected, "rx")):
                values = np.array([one["health"][key] for one in entries], dtype=float)
                axes.plot([one["number"] for one in entries], values, look)
            axes.set_xlabel("Round")
            axes.set_title(title, loc="left", fontsize=8.5)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
            axes.update_datalim([(1, 0), (1, 0.1 * (key == "clipped"))])
            axes.autoscale_view()
        svg = plots.picture(figure)
    yield Heading("The cell's health")
    caption = "A cross is a recording that was left out." if rejected else ""
    yield Figure(svg, "Health by round", caption, wide=True)
    if rejected:
        rows = [[one["number"], one["health"]["problem"], one["file"]] for one in rejected]
        yield Table(["Round", "Why it was left out", "Kept as"], rows)
