"""The paper's figures, from runs against a virtual cell."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from odesim.scripts.report import Block, Figure, Heading, Headline, plots
from odesim.scripts.report.sections import errors_caption
from odesim.scripts.store.run_folder import RunFolder

Run = dict[str, Any]
Arrays = dict[str, np.ndarray]
_BANDS = {"1–99%": "#e3e6eb", "25–75%": "#b9c0c9"}


def blocks(folder: RunFolder) -> Iterator[Block]:
    result, config = folder.read_json(), folder.read_config()
    title, draw = _FIGURES[result["show"]]
    yield Headline(
        title,
        "After Pagnier et al., “A Closed-loop Framework to Discriminate Models Using Optimal "
        "Control”, against a virtual cell.",
        {
            "Rounds": len(result["runs"][0]["rounds"]),
            "Optimiser": "Adam" if config["fit"]["optimizer"] == "adam" else "Levenberg-Marquardt",
            "Seed": config["seed"],
        },
    )
    for number, run in enumerate(result["runs"], 1):
        yield Heading(f"The cell is {run['reference']}", run["verdict"])
        with plots.style():
            figures = list(draw(run, folder.read_arrays(f"traces/{number:03d}.npz")))
        yield from figures


def _names(run: Run) -> list[str]:
    return list(run["rounds"][0]["prediction_rmse"])


def _responses(run: Run, arrays: Arrays, index: int, traces: np.ndarray) -> str:
    """A stimulus over the reference's response and the candidates' traces."""
    figure, time = plots.canvas(height=3.6), arrays["time"]
    light, axes = figure.subplots(2, sharex=True, height_ratios=(1, 3.5))
    at = np.union1d(plots.thin_steps(arrays["input"][index]), [len(time) - 1])
    light.fill_between(time[at], arrays["input"][index][at], step="post", color=plots.LIGHT, lw=0.5)
    light.set_ylabel("Light")
    truth, bands = arrays.get("mean", arrays["output"][index]), []
    if "quantiles" in arrays:
        for place, (label, shade) in enumerate(_BANDS.items()):
            at, quantiles = plots.thin(truth), arrays["quantiles"]
            axes.fill_between(time[at], quantiles[place][at], quantiles[-1 - place][at], fc=shade)
            bands.append(Patch(color=shade, label=label))
    for trace in traces:
        at = plots.thin(trace)
        axes.plot(time[at], trace[at].clip(-1e6, 1e6), lw=1.5)
    at = plots.thin(truth)
    axes.plot(time[at], truth[at], color=plots.INK, ls="--", lw=0.9)
    # A prediction that diverges leaves the frame, and does not flatten the reference.
    reach = np.ptp(truth) or 1.0
    axes.set_ylim(*np.clip(axes.get_ylim(), truth.min() - reach, truth.max() + reach))
    axes.set(xlabel="Time (ms)", ylabel="Current", xlim=(time[0], time[-1]))
    labels = [*_names(run), "mean" if bands else "reference", *(band.get_label() for band in bands)]
    plots.legend(figure, [*axes.lines, *bands], [str(label) for label in labels])
    figure.align_ylabels()
    return plots.picture(figure)


def _last(run: Run, arrays: Arrays) -> Iterator[Figure]:
    errors = errors_caption(run["rounds"][-1]["prediction_rmse"], "")
    bands = " The bands are quantiles of single sweeps." * ("quantiles" in arrays)
    yield Figure(
        _responses(run, arrays, -1, arrays["last_prediction"]),
        f"Designed stimulus, round {len(run['rounds'])}",
        f"Predictions made before the recording.{bands} RMSE: {errors}.",
    )


def _box(run: Run, arrays: Arrays) -> Iterator[Figure]:
    caption = f"The best fits to it alone. RMSE: {errors_caption(run['box_rmse'], '')}."
    yield Figure(_responses(run, arrays, 0, arrays["box_fit"]), "Box pulse", caption)
    yield from _last(run, arrays)


def _rounds(run: Run, arrays: Arrays) -> Iterator[Figure]:
    figure, numbers = plots.canvas(height=3.6), np.arange(len(run["rounds"])) + 1
    axes = figure.subplots()
    # Forward Euler may diverge, which should not flatten the other rounds.
    ceiling = 100 * max(np.abs(arrays["output"]).max(), 1)
    for key, line in (("prediction_rmse", "-"), ("increment", ":")):
        for place, name in enumerate(_names(run)):
            values = np.array([one[key][name] or None for one in run["rounds"]], dtype=float)
            axes.plot(numbers, values.clip(max=ceiling), line, color=plots.colour(place))
    plots.log_scale(axes.yaxis)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Round", ylabel="RMSE, and change of parameters")
    plots.legend(figure, axes.lines[: len(_names(run))], _names(run))
    caption = "Prediction error (solid), and the largest change of any parameter (dotted)."
    yield Figure(plots.picture(figure), "Errors by round", caption)
    yield from _last(run, arrays)


def _parameters(run: Run, arrays: Arrays) -> Iterator[Figure]:
    model = _names(run)[0]
    names = list(run["rounds"][0]["parameters"][model])
    sizes = np.abs([list(one["parameters"][model].values()) for one in run["rounds"]])
    sizes, places = np.where(sizes > 0, sizes, np.nan), np.arange(len(names))
    figure = plots.canvas(height=3.6)
    axes = figure.subplots()
    axes.plot(places, sizes.T, "o", color=plots.DATA, ms=3, alpha=0.5, mew=0)
    axes.plot(places, sizes[-1], "+", color=plots.colour(1), ms=10, mew=1.5)
    axes.set_xticks(places, [plots.shortened(name, 12) for name in names], rotation=45)
    axes.set_ylabel("Magnitude")
    plots.log_scale(axes.yaxis)
    caption = "After each round (grey), and after the last (+)."
    yield Figure(plots.picture(figure), f"Parameters of {model}", caption)
    figure = plots.canvas(height=3.6)
    axes = figure.subplots()
    for place, history in enumerate(sizes.T):
        line = "-" if place < len(plots.COLOURS) else "--"
        axes.plot(np.arange(len(history)) + 1, history, line, color=plots.colour(place))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Round", ylabel="Magnitude")
    plots.log_scale(axes.yaxis)
    plots.legend(figure, list(axes.lines), names)
    yield Figure(plots.picture(figure), "Their history", "Rates are per ms.")


def _clusters(run: Run, arrays: Arrays) -> Iterator[Figure]:
    centres, time, stimuli = arrays["centres"], arrays["time"], arrays["input"][1:]
    figure = plots.canvas(plots.WIDE, 0.9 + 0.85 * len(centres))
    grid = figure.subplots(len(centres), sharex=True, sharey=True, squeeze=False)[:, 0]
    for place, (axes, centre) in enumerate(zip(grid, centres, strict=True)):
        lines = [(one, plots.DATA, 0.3) for one in stimuli[arrays["cluster"] == place][:40]]
        for levels, shade, width in [*lines, (centre, plots.colour(place), 1.6)]:
            at = np.union1d(plots.thin_steps(levels), [len(time) - 1])
            axes.step(time[at], levels[at], where="post", color=shade, lw=width)
    grid[-1].set(xlabel="Time (ms)", xlim=(time[0], time[-1]))
    figure.supylabel("Light", fontsize=8.5)
    handles = [Line2D([], [], color=plots.colour(place)) for place in range(len(centres))]
    plots.legend(figure, handles, [f"n = {size}" for size in run["cluster_sizes"]])
    caption = "By k-means. Each centre is drawn over its n members (grey)."
    yield Figure(plots.picture(figure), "Clusters of the designed stimuli", caption, wide=True)


_FIGURES = {
    "box": ("Fig. 4: a box pulse against a designed stimulus", _box),
    "rounds": ("Fig. 5: errors by round", _rounds),
    "quantiles": ("Fig. 6: references with channel noise", _rounds),
    "parameters": ("Fig. 8: parameter history", _parameters),
    "clusters": ("Fig. 9: the designed stimuli", _clusters),
}
