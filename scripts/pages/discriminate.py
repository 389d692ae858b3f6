"""A closed loop: the verdict, and the rounds that led to it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from odesim.scripts.pages.health import health_blocks
from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, plots
from odesim.scripts.report.blocks import quantity, titled
from odesim.scripts.report.sections import errors_caption, parameter_tables, recording_figures
from odesim.scripts.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    if not (folder.path / "result.json").exists():
        advice = "The run stopped before it fitted a recording. Go on with resume=true."
        yield Headline("No verdict yet", advice, {"Recordings": folder.count_recordings()}, "open")
        return
    result = folder.read_json()
    rounds, unit = result["rounds"], result["unit"]
    if not rounds:
        yield Headline("Inconclusive", result["summary"], tone="open")
        yield Notes(result["notes"])
        yield from health_blocks(folder)
        return
    names = list(rounds[0]["prediction_rmse"])
    # There are none if the cell never responded.
    fits = {name: result["candidates"][name] for name in result["ranking"] if result["candidates"]}
    yield _headline(result)
    yield Notes(result["notes"])
    last = rounds[-1]
    rows = [
        [
            rank,
            name,
            len(fit["parameters"]) - len(fit["fixed"]),
            last["prediction_rmse"].get(name),
            fit["rmse"],
        ]
        for rank, (name, fit) in enumerate(fits.items(), 1)
    ]
    errors = [titled("Last prediction RMSE", unit), titled("Fit RMSE", unit)]
    if fits:
        yield Table(["Rank", "Candidate", "Parameters", *errors], rows)

    yield Heading(
        "Predictions over data",
        "Each prediction was made before its recording; those of round 1 come from the start "
        "values. Shading is a prediction's 95% band. A residual is data minus prediction.",
    )
    labels = [
        (f"Round {number}", f"RMSE: {errors_caption(one['prediction_rmse'], unit)}.")
        for number, one in enumerate(rounds, 1)
    ]
    yield from recording_figures(folder, names, labels)

    yield Heading("Errors by round")
    for key, title, caption in (
        ("prediction_rmse", "Prediction error", "On each recording, before it was fitted."),
        ("fit_rmse", "Fit error", "Over all recordings so far, after each round's fit."),
    ):
        yield Figure(_errors(rounds, key, names, unit), title, caption)
    yield Table(
        ["Round", *names, "Noise", "Compute (s)", "Recording (s)"],
        [
            [
                number,
                *map(one["prediction_rmse"].get, names),
                one["noise"],
                round(one["compute_s"], 2),
                round(one["recording_s"], 2),
            ]
            for number, one in enumerate(rounds, 1)
        ],
        titled("Prediction RMSE", unit),
    )
    yield from health_blocks(folder)
    if fits:
        yield from parameter_tables(fits, unit)


def _headline(result: dict[str, Any]) -> Headline:
    rounds = result["rounds"]
    facts = {
        "Recordings": len(rounds),
        "Noise": quantity(rounds[-1]["noise"], result["unit"]),
        "Time on the rig": f"{sum(one['recording_s'] for one in rounds):.0f} s",
        "Time computing": f"{sum(one['compute_s'] for one in rounds):.1f} s",
        "Cell": result["cell"],
    }
    if not result["finished"] and not result["winner"]:
        return Headline("No verdict yet", result["summary"], facts, "open")
    if result["outcome"] == "conclusive":
        return Headline(f"Conclusive: {result['winner']} wins", result["summary"], facts, "good")
    if result["outcome"] == "none_adequate":
        return Headline("No candidate is adequate", result["summary"], facts, "bad")
    return Headline("Inconclusive", result["summary"], facts, "open")


def _errors(rounds: list[dict[str, Any]], key: str, names: list[str], unit: str) -> str:
    numbers = np.arange(1, len(rounds) + 1)
    with plots.style():
        figure = plots.canvas(height=2.9)
        axes = figure.subplots()
        labels = list(names)
        for name in names:
            errors = np.array([one[key].get(name) or None for one in rounds], dtype=float)
            axes.plot(numbers, errors.clip(max=1e30), marker="o", ms=4 if len(rounds) < 30 else 2)
        noise = np.array([one["noise"] or None for one in rounds], dtype=float)
        if np.isfinite(noise).any():
            axes.plot(numbers, noise, color=plots.INK, ls=":", marker="_", ms=4, zorder=1)
            labels.append("noise")
        plots.log_scale(axes.yaxis)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="Round", ylabel=titled("RMSE", unit), xlim=(0.5, len(rounds) + 0.5))
        axes.grid(axis="y", color="#e6e9ee", linewidth=0.6)
        plots.legend(figure, list(axes.lines), labels)
        return plots.picture(figure)
