"""The light that spikes soonest, and the studies of Renault et al."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, Text, plots
from odesim.scripts.report.blocks import cell, quantity
from odesim.scripts.store.run_folder import RunFolder

_BRACKETS = ("⟨p, f1⟩", "⟨p, [f0, f1]⟩", "⟨p, [f0, [f0, f1]]⟩", "⟨p, [f1, [f0, f1]]⟩")
_TITLES = {"spike": "Soonest spike", "no_spike": "No spike", "failed": "The solve failed"}
_TONES: dict[str, Any] = {"spike": "good", "no_spike": "open", "failed": "bad"}
_VOLTAGE = (
    "The dashed line is the threshold. Voltage is in the neuron's own unit: mV from rest for the "
    "Hodgkin-Huxley cells of Renault et al. (hh_1952, hh2d), none for fhn and ml_type1, and "
    "otherwise mV."
)
_FIGURES = {
    "fhn": "Figs. 6 and 7",
    "ml": "Fig. 12",
    "hh2d": "Figs. 16 and 17",
    "hh": "Figs. 18 and 19",
}


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    page = {"tables": _tables, "morris_lecar": _morris_lecar}.get(result["study"], _single)
    yield from page(folder, result)


def _single(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    outcome, facts = result["outcome"], {}
    if outcome == "spike":
        facts = {
            "Spike": f"{result['spike_time_ms']:.5g} ms",
            "Constant light": "no spike"
            if (t := result["constant_light_ms"]) is None
            else f"{t:.5g} ms",
            "Dose (light × ms)": result["dose"],
            "Checks pass": result["check"]["reproduced"] and result["check"]["optimal"],
            "Method": result["method"],
        }
    advice = "Play stimulus.csv. The neuron with its opsin is cell.yaml." if facts else ""
    tone: Any = _TONES[outcome] if facts.get("Checks pass", True) else "open"
    yield Headline(_TITLES[outcome], result["summary"], facts, tone, advice)
    yield Notes(result["notes"])
    if outcome == "failed":
        return
    arrays, check = folder.read_arrays("curves.npz"), result["check"]
    yield Heading("Light and voltage", _VOLTAGE)
    title = "Up to the spike" if check else "Under constant light"
    yield Figure(_course({"best light": arrays}, result["threshold"]), title)
    if any(point["spike_time_ms"] for point in result["tradeoff"]):
        caption = "A cross marks a dose with which no spike was found."
        yield Figure(_tradeoff(result), "Latency against dose", caption)
    if not check:
        return
    yield Heading(
        "Checks",
        "None depends on the method that found the light. The switching function says how much "
        "sooner more light at that instant would bring the spike.",
    )
    rows = [
        (
            "Spike time from a second solver (LSODA)",
            "no spike" if check["resimulated_ms"] is None else f"{check['resimulated_ms']:.6g} ms",
        ),
        (
            "Time in which the light follows the switching function",
            f"{check['sign_agreement']:.1%}",
        ),
        (
            "Time that a better light could still gain, to first order",
            quantity(check["gain_left_ms"], "ms"),
        ),
        ("Time at neither darkness nor full light", quantity(check["graded_ms"], "ms")),
    ]
    yield Table(["Check", "Result"], rows)
    caption = (
        "The light (shaded) should be on where the left curve is above the dashed line. If rates "
        "are linear in light, dim light is best only while both stay on their lines (a singular "
        "arc)."
    )
    yield Figure(
        _switching(arrays, check["price"]), "Switching function and its slope", caption, True
    )
    if switches := result["switch_times_ms"]:
        values = [
            [at, *row] for at, row in zip(switches, check["brackets_at_switches"], strict=True)
        ]
        caption = "Lie brackets at each switch"
        yield Table(["Switch (ms)", *_BRACKETS], values, caption, digits=4)
        yield Text(
            "p is the costate, f0 the dynamics in the dark, and f1 what full light adds. Where the "
            "second bracket is not zero, no singular arc can begin."
        )
    if check["planar_singular_arcs"] is False:
        yield Text(
            "This planar neuron has no singular locus at these voltages, after Goh's reduction."
        )


def _tables(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    yield Headline("Renault et al.: minimal-time spiking", result["summary"])
    yield Notes(result["notes"])
    columns = ["Opsin", "u_max", "Paper", "Switching", "Transcription", "Constant light"]
    for neuron, figures in _FIGURES.items():
        rows = [row for row in result["rows"] if row["neuron"] == neuron]
        lead = "Spike times in ms. Switches are given as shares of the spike time."
        yield Heading(f"Table {rows[0]['table']}: {neuron}", lead)
        keys = ("paper_ms", "spike_time_ms", "transcription_ms", "constant_light_ms")
        lines = [
            [
                *(row["opsin"], row["u_max"], *(cell(row[key], 6) for key in keys)),
                ", ".join(f"{at / row['spike_time_ms']:.0%}" for at in row["switch_times_ms"]),
                row["check"]["reproduced"] and row["check"]["optimal"],
            ]
            for row in rows
        ]
        yield Table([*columns, "Switches at", "Checks pass"], lines)
        curves = {o: folder.read_arrays(f"curves/{neuron}_{o}.npz") for o in ("chr2_3", "chr2_4")}
        title = f"{figures}: u_max = {rows[0]['u_max']:g}"
        yield Figure(_course(curves, rows[0]["peak"], plots.WIDE), title, wide=True)


def _morris_lecar(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    yield Headline("Morris-Lecar under switched light", result["summary"])
    yield Heading(
        "Cases", f"Figures and tables are those of Renault et al., with chr2_3. {_VOLTAGE}"
    )
    for number, case in enumerate(result["cases"]):
        caption = f"No spike. Peaks: {case['constant_peak']:.4g} constant, {case['peak']:.4g} best."
        if case["spike_time_ms"]:
            constant = case["constant_light_ms"]
            caption = f"Spike at {case['spike_time_ms']:.4g} ms. Constant light: " + (
                f"{constant:.4g} ms." if constant else "none."
            )
        curves = {"best light": folder.read_arrays(f"curves/{number}.npz")}
        yield Figure(_course(curves, case["threshold"]), case["title"], caption)


def _course(curves: Mapping[str, Any], threshold: float, width: float = plots.HALF) -> str:
    with plots.style():
        figure = plots.canvas(width, 3.4)
        if any("time" in arrays for arrays in curves.values()):
            light, voltage = figure.subplots(2, sharex=True, height_ratios=(1, 3))
            light.set_ylabel("Light")
        else:
            voltage = figure.subplots()
        lines, labels = [], []
        for index, (name, arrays) in enumerate(curves.items()):
            colour = plots.colour(index)
            if "time" in arrays:
                light.stairs(arrays["levels"], np.append(0, arrays["ends"]), color=colour, lw=1.1)
                lines += voltage.plot(arrays["time"], arrays["voltage"], color=colour)
                labels.append(name)
            if len(curves) == 1:
                constant = arrays["constant_time"], arrays["constant_voltage"]
                lines += voltage.plot(*constant, color=plots.DATA, lw=2.6, zorder=1)
                labels.append("constant light")
        voltage.axhline(threshold, color=plots.INK, lw=0.6, ls="--")
        voltage.set(xlabel="Time (ms)", ylabel="Voltage")
        plots.legend(figure, lines, labels)
        figure.align_ylabels()
        return plots.picture(figure)


def _tradeoff(result: dict[str, Any]) -> str:
    with plots.style():
        figure = plots.canvas(height=3.4)
        axes = figure.subplots()
        fired = [(p["dose"], p["spike_time_ms"]) for p in result["tradeoff"] if p["spike_time_ms"]]
        axes.plot(*zip(*fired, strict=True), "o-", ms=3.5)
        failed = [p["dose"] for p in result["tradeoff"] if not p["spike_time_ms"]]
        axes.plot(failed, [0.97] * len(failed), "x", transform=axes.get_xaxis_transform())
        axes.set(xlabel="Dose (light × ms)", ylabel="Spike time (ms)")
        axes.set_xlim(left=0)
        return plots.picture(figure)


def _switching(arrays: Mapping[str, Any], price: float) -> str:
    with plots.style():
        figure = plots.canvas(plots.WIDE, 2.6)
        for index, name in enumerate(("Switching function", "Its slope")):
            axes = figure.add_subplot(1, 2, index + 1)
            axes.plot(arrays["time"], arrays["conditions"][:, index])
            axes.axhline(0 if index else price, color=plots.INK, lw=0.6, ls="--")
            lit = arrays["levels"] > arrays["levels"].max() / 2
            for start, end in zip(
                np.append(0, arrays["ends"])[:-1][lit], arrays["ends"][lit], strict=True
            ):
                axes.axvspan(start, end, color=plots.LIGHT, alpha=0.2, lw=0)
            axes.set(xlabel="Time (ms)", ylabel=f"{name}, {_BRACKETS[index]}")
        return plots.picture(figure)
