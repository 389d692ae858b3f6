"""Table I: the paper's, our run of its method, and our default, side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, plots
from odesim.scripts.report.blocks import cell as shown
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.table1.cells import PUBLISHED

_TITLES = {"paper": "Its method, our run", "default": "Our default"}
_MOST_PANELS = 18
Part = dict[str, Any]


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    parts = [part for part in (result, result["beside"]) if part]
    methods = {m: part for m in _TITLES for part in parts if part["method"] == m and part["runs"]}
    facts = {"Runs": len(result["runs"]), "Device": folder.read_config()["device"]}
    facts |= {f"Time, {_TITLES[m].lower()}": f"{p['seconds']:.0f} s" for m, p in methods.items()}
    title = "Table I of Pagnier et al." + ", by their method" * (result["method"] == "paper")
    yield Headline(title, result["summary"], facts)
    if not all(part["finished"] for part in parts):
        yield Notes(["Some runs are missing. Go on with resume=true."])
    for method, part in methods.items():
        if count := sum(map(_diverged, part["runs"])):
            yield Notes(
                [
                    f"{_TITLES[method]}: the last prediction of a candidate diverges in {count} of "
                    f"{len(part['runs'])} runs. Such an error says nothing about that model. With "
                    "forward Euler it comes once a fitted rate passes 2 / dt, so add "
                    "fit.method=exact reference.method=exact for a fair comparison."
                ]
            )
    cells = {
        _TITLES[method]: {(one["reference"], one["pair"]): one for one in part["cells"]}
        for method, part in methods.items()
    }
    yield Heading(
        "Errors of the last prediction",
        "The reference is the virtual cell, and the pair are the candidates. Each figure is the "
        "mean (standard deviation) over the seeds. Ours are RMS errors. The paper gives neither "
        "the unit of its discrepancies nor its settings, so compare within a column.",
    )
    rows = []
    for one in result["cells"]:
        key = one["reference"], one["pair"]
        for place, name in enumerate(one["prediction_rmse"]):
            ours = [table.get(key, {}).get("prediction_rmse") for table in cells.values()]
            rows.append(
                [
                    *(key if place == 0 else ("", "")),
                    f"{name} (true)" if name == key[0] else name,
                    "{:.3f} ({:.3f})".format(*PUBLISHED[key][place]) if key in PUBLISHED else None,
                    *(errors and _mean(errors[name]) for errors in ours),
                ]
            )
    yield Table(["Reference", "Pair", "Candidate", "Paper's Table I", *cells], rows)

    yield Heading(
        "How far the rival is behind",
        "Its error over the true model's: for the paper the ratio of the means, and for our runs "
        "the median ratio. The 6-state model contains the 4-state one, so there the simpler wins.",
    )
    rows = [
        [*key, _published_ratio(one), *(_ratio(table.get(key)) for table in cells.values())]
        for one in result["cells"]
        for key in [(one["reference"], one["pair"])]
        if one["contains_truth"]
    ]
    yield Table(["Reference", "Pair", "Paper's Table I", *cells], rows, digits=2)

    yield Heading("Verdicts", "How many runs ended each way, and the most recordings of any.")
    rows = [
        [*key, *(_verdicts(table.get(key)) for table in cells.values())]
        for key in cells[_TITLES[result["method"]]]
    ]
    yield Table(["Reference", "Pair", *cells], rows)

    yield Heading("Errors by round")
    for method, part in methods.items():
        caption = "The error of each prediction, made before its recording. A line is one seed."
        yield Figure(_by_round(part), _TITLES[method], caption, wide=True)


def _diverged(run: Part) -> bool:
    """An error is a thousand times that of the better guess in round 1."""
    first = min(errors[0] or np.inf for errors in run["rmse_by_round"].values())
    return any(error is None or error > 1e3 * first for error in run["prediction_rmse"].values())


def _mean(errors: Part) -> str:
    if errors["median"] is None:
        return "diverges"
    if errors["mean"] is None or errors["mean"] > 1e3 * max(errors["median"], 1):
        return f"some diverge; median {shown(errors['median'], 2)}"
    return shown(errors["mean"], 2) + (f" ({shown(errors['sd'], 2)})" if errors["sd"] else "")


def _ratio(one: Part | None) -> float | None:
    return (one and one["median_ratio"]) or None


def _published_ratio(one: Part) -> float | None:
    if not (printed := PUBLISHED.get((one["reference"], one["pair"]))):
        return None
    true = list(one["prediction_rmse"]).index(one["reference"])
    return printed[1 - true][0] / printed[true][0]


def _verdicts(one: Part | None) -> str | None:
    if one is None:
        return None
    ends = [f"{count} × {name} wins" for name, count in one["wins"].items() if count]
    ends += [f"{count} × {end}" for end, count in one["outcomes"].items() if end != "conclusive"]
    return f"{', '.join(ends).replace('none_', 'none ')}; {one['most_recordings']} recordings"


def _by_round(part: Part) -> str:
    cells = part["cells"][:_MOST_PANELS]
    names = list(dict.fromkeys(name for one in cells for name in one["prediction_rmse"]))
    columns = min(3, len(cells))
    rows = -(-len(cells) // columns)
    with plots.style():
        figure = plots.canvas(plots.WIDE, 0.6 + 1.7 * rows)
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        for axes, one in zip(grid.flat, cells, strict=False):
            key = one["reference"], one["pair"]
            runs = [run for run in part["runs"] if (run["reference"], run["pair"]) == key]
            for name, errors in (
                item for run in runs[:30] for item in run["rmse_by_round"].items()
            ):
                values = np.array(errors, dtype=float).clip(1e-17, 1e3)
                shade = plots.colour(names.index(name))
                axes.plot(range(1, len(values) + 1), values, color=shade, lw=0.9, alpha=0.75)
            axes.set_title(plots.shortened(f"Reference {key[0]}, pair {key[1]}", 50), fontsize=8.5)
            axes.grid(axis="y", color="#e6e9ee", linewidth=0.6)
        for axes in grid.flat[len(cells) :]:
            axes.set_visible(False)
        plots.log_scale(grid[0, 0].yaxis)
        grid[0, 0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        figure.supxlabel("Round", fontsize=8.5)
        figure.supylabel("RMSE", fontsize=8.5)
        handles = [Line2D([], [], color=plots.colour(n)) for n in range(len(names))]
        plots.legend(figure, handles, names)
        return plots.picture(figure)
