"""The pictures of the identification pages."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odesim.scripts.report import plots
from odesim.scripts.report.blocks import titled
from odesim.scripts.store.run_folder import RunFolder


def sample(folder: RunFolder, unit: str) -> str:
    arrays = folder.read_arrays("sample.npz")
    with plots.style():
        figure = plots.canvas()
        labels = {"current": titled("Current", unit), "voltage": "Voltage (mV)"}
        for axes, (key, label) in zip(figure.subplots(2, sharex=True), labels.items(), strict=True):
            at = plots.thin(np.nan_to_num(arrays[key]))
            axes.plot(arrays["time"][at], arrays[key][at], lw=0.6)
            axes.set_ylabel(label)
        axes.set_xlabel("Time (ms)")
        figure.align_ylabels()
        return plots.picture(figure)


def steps(folder: RunFolder) -> str:
    arrays = folder.read_arrays("steps.npz")
    with plots.style():
        figure = plots.canvas()
        axes = figure.subplots()
        axes.plot(arrays["time"], arrays["voltage"].T)
        axes.set(xlabel="Time (ms)", ylabel="Voltage (mV)")
        return plots.picture(figure)


def _panels(names: Sequence[str]) -> tuple[Figure, list[Axes]]:
    rows = max(-(-len(names) // 5), 1)
    columns = -(-len(names) // rows)
    figure = plots.canvas(plots.WIDE, 0.3 + 2.1 * rows)
    panels = [figure.add_subplot(rows, columns, i + 1, title=name) for i, name in enumerate(names)]
    for axes in panels:
        axes.set_title(axes.get_title(), fontsize=8.5, fontweight="bold", pad=2)
    figure.supxlabel("Samples (thousands)", fontsize=8.5)
    return figure, panels


def convergence(
    folder: RunFolder,
    names: Sequence[str],
    units: Mapping[str, str],
    truth: Mapping[str, float] | None,
) -> str:
    history = folder.read_arrays("history.npz")
    late = history["samples"] >= history["samples"][-1] / 9.01
    samples = history["samples"][late] / 1000
    with plots.style():
        figure, panels = _panels([titled(name, units[name[0]]) for name in names])
        for axes, name in zip(panels, names, strict=True):
            values = history[name][:, late]
            if truth:
                values = np.abs(values - truth.get(name, 0.0)) + 1e-16
            if len(values) > 1:
                axes.plot(samples, values[:20].T, color=plots.DATA, lw=0.4)
                end = values[:, -1].mean()
                axes.plot(samples, end * (samples / samples[-1]) ** -0.5, "--", color=plots.INK)
                axes.set_ylim(end / 30, end * 15)
            axes.plot(samples, values.mean(axis=0), lw=1.5)
            if truth:
                plots.log_scale(axes.xaxis)
                plots.log_scale(axes.yaxis)
                axes.set_xticks(samples[-1] * np.array([1 / 9, 1 / 3, 1]))
                axes.set_xticks([], minor=True)
        return plots.picture(figure)


def conductances(folder: RunFolder, neurons: Mapping[str, Any]) -> str:
    names = list(next(iter(neurons.values()))["conductances"])
    with plots.style():
        figure, panels = _panels([f"g_{name} (mS/cm²)" for name in names])
        lines = []
        for index, (neuron, about) in enumerate(neurons.items()):
            history, colour = folder.read_arrays(f"history/{neuron}.npz"), plots.colour(index)
            for axes, name in zip(panels, names, strict=True):
                axes.axhline(about["conductances"][name]["true"], color=plots.DATA, ls="--", lw=0.7)
                line = axes.plot(history["samples"][2:] / 1000, history[f"g_{name}"][0, 2:], colour)
            lines += line if names else []
        if lines:
            plots.legend(figure, lines, list(neurons))
        return plots.picture(figure)


def bias(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(rows[0]["bias"])
    with plots.style():
        figure = plots.canvas()
        axes = figure.subplots()
        for estimator, dashes in (("ls", "-"), ("iv", "--")):
            own = [row for row in rows if row["estimator"] == estimator]
            for index, name in enumerate(names):
                sizes = [100 * abs(row["bias"][name]) for row in own]
                axes.plot([row["noise"] for row in own], sizes, dashes, color=plots.colour(index))
        axes.set(xlabel="Noise on the voltage (mV)", ylabel="Size of the mean error (%)")
        plots.log_scale(axes.xaxis)
        plots.log_scale(axes.yaxis)
        plots.legend(figure, list(axes.lines)[: len(names)], names)
        return plots.picture(figure)
