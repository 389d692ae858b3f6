"""A neuron's channels, and the studies of Burghi et al."""

from collections.abc import Iterator
from typing import Any

from odesim.scripts.pages import identify_figures as figures
from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table
from odesim.scripts.report.blocks import quantity, titled
from odesim.scripts.run_folder import RunFolder

_TITLES = {"singular": "Singular regression", "unphysical": "No physical fit"}
_STEPS = "Six held levels, then one reference. In a contracting loop they meet."


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    pages = {"gain_bounds": _bounds, "channels": _channels, "voltage_noise": _noise}
    yield from pages.get(result["study"], _single)(folder, result)


def _single(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    outcome, contraction = result["outcome"], result["contraction"]
    facts = {
        "Signal to noise": quantity(result["snr_db"], "dB"),
        "Persistent excitation": result["excitation"]["persistent"],
        "Contraction": contraction["contracting"] if contraction else "not checked",
        "Estimator": result["estimator"],
        "Scheme": result["scheme"],
    }
    title = _TITLES.get(outcome, f"Channels: {', '.join(result['present']) or 'none'}")
    tone: Any = "bad" if outcome in _TITLES else "open" if result["notes"] else "good"
    yield Headline(title, result["summary"], facts, tone)
    yield Notes([*result.get("reader_notes", ()), *result["notes"]])
    if result["channels"]:
        yield from _estimates(result)
    yield Heading("The experiment")
    yield Figure(figures.sample(folder, result["units"]["I"]), "A stretch of the recording")
    if contraction:
        yield Figure(
            figures.steps(folder), f"Step probes at a gain of {contraction['gain']:g}", _STEPS
        )
    if result["channels"]:
        truth, many = result.get("truth"), result.get("realisations")
        yield Heading("Convergence", "With the whole library, from the first samples only.")
        title = "Error against samples" if truth else "Estimates against samples"
        caption = (
            "Grey: each realisation. Blue: their mean. Dashed: a slope of −1/2." if many else ""
        )
        picture = figures.convergence(folder, list(result["parameters"]), truth)
        yield Figure(picture, title, caption, wide=True)
        if many:
            rows = [
                (name, 100 * error, many["slopes"].get(name))
                for name, error in many["mean_relative_error"].items()
            ]
            caption = (
                f"{many['count']} realisations, {many['right_channels']} with the right channels."
            )
            yield Table(["Parameter", "Mean error (%)", "Slope"], rows, caption)


def _estimates(result: dict[str, Any]) -> Iterator[Block]:
    saved = " The model is in fitted.yaml." * (result["outcome"] == "identified")
    yield Heading("Estimates", f"With only the channels that are present.{saved}")
    columns, rows = ["Parameter", "Estimate", "Standard error"], []
    for name, value in result["parameters"].items():
        rows.append(
            [titled(name, result["units"][name[0]]), value, result["standard_errors"][name]]
        )
        if "truth" in result:
            error = result["relative_error"].get(name)
            rows[-1] += [result["truth"].get(name), error and 100 * error]
    yield Table(columns + ["Truth", "Error (%)"] * ("truth" in result), rows)
    keys = ("present", "g", "standard_error", "p_value")
    rows = [[name, *(each[key] for key in keys)] for name, each in result["channels"].items()]
    columns = ["Channel", "Present", titled("g", result["units"]["g"]), "Standard error", "p"]
    yield Table(columns, rows, "With the whole library. p tests g and g·E together.")
    if len(misfits := result.get("library_misfits", {})) > 1:
        yield Table(["Library", "Residual over dV/dt"], list(misfits.items()))


def _bounds(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    ours, paper = result["gain_bounds"], result["paper"]
    yield Headline("Example 2: gains that contract", result["summary"])
    yield Heading("Bounds", "In mS/cm², for V from −77 to 55 mV and gates from 0 to 1.")
    rows = [
        ("Identity, at V = −77 and open gates", ours["identity"], paper["identity"]),
        ("Weighted, at 100,000 random states", ours["weighted_random"], paper["weighted"]),
        ("Weighted, on a grid with the corners", ours["weighted"], None),
    ]
    yield Table(["Metric", "Ours", "Paper"], rows)
    yield Figure(figures.steps(folder), "Fig. 7: step probes", _STEPS)


def _channels(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    neurons = result["neurons"]
    yield Headline("Example 4: which channels?", result["summary"])
    yield Heading("Three Connor-Stevens neurons, one library")
    keys = ("right_channels", "count", "snr_db", "paper_snr_db")
    rows = [[name, *(each[key] for key in keys)] for name, each in neurons.items()]
    yield Table(["Neuron", "Right", "Of", "SNR (dB)", "Paper's SNR"], rows)
    caption = "The first realisation of each. Dashed lines are the true values."
    yield Figure(
        figures.conductances(folder, neurons), "Fig. 10: estimates against samples", caption, True
    )
    rows = [
        [name, f"g_{channel}", g["true"], g["mean"], g["sd"]]
        for name, each in neurons.items()
        for channel, g in each["conductances"].items()
    ]
    yield Table(["Neuron", "Conductance", "True", "Mean", "Deviation"], rows, "In mS/cm².")


def _noise(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    rows = result["rows"]
    yield Headline("Noise on the voltage", result["summary"])
    yield Heading("Bias", "The mean error over realisations, in %.")
    lines = [[r["noise"], r["estimator"], *(100 * v for v in r["bias"].values())] for r in rows]
    yield Table(["Noise (mV)", "Estimator", *rows[0]["bias"]], lines)
    yield Figure(
        figures.bias(rows), "Bias against noise", "Solid: least squares. Dashed: instruments."
    )
