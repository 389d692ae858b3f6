"""A neuron's channels, and the studies of Burghi et al."""

from collections.abc import Iterator
from typing import Any

from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table
from odesim.scripts.report.blocks import cell, quantity, rounded_to, titled
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.tasks.identify import figures

_TITLES = {"singular": "The data cannot tell the channels apart", "unphysical": "No physical fit"}
_ESTIMATORS = {"ls": "least squares", "iv": "instrumental variables"}
_STEPS = (
    "The cell is held at six levels, then all get one command. If they meet, the clamp makes the "
    "cell forget its past (contraction), which the method needs."
)


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    pages = {"gain_bounds": _bounds, "channels": _channels, "voltage_noise": _noise}
    yield from pages.get(result["study"], _single)(folder, result)


def _single(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    outcome, contraction = result["outcome"], result["contraction"]
    facts = {
        "Signal to noise": quantity(result["snr_db"], "dB"),
        "Stimulus rich enough": result["excitation"]["persistent"],
        "Clamp strong enough": contraction["contracting"] if contraction else "not checked",
        "Estimator": _ESTIMATORS.get(result["estimator"]),
        "Time steps": result["scheme"],
    }
    title = _TITLES.get(outcome, f"Channels: {', '.join(result['present']) or 'none'}")
    tone: Any = "bad" if outcome in _TITLES else "open" if result["notes"] else "good"
    advice = "The neuron is fitted.yaml, a model for odesim simulate, fit or spike."
    yield Headline(title, result["summary"], facts, tone, advice * (outcome == "identified"))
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
        yield Heading("Convergence", "The whole library, fitted to ever more of the samples.")
        title = "Size of the error against samples" if truth else "Estimates against samples"
        caption = (
            "Grey: each realisation. Blue: their mean. Dashed: a slope of −1/2." if many else ""
        )
        picture = figures.convergence(folder, list(result["parameters"]), result["units"], truth)
        yield Figure(picture, title, caption, wide=True)
        if many:
            rows = [
                (name, 100 * error, many["slopes"].get(name))
                for name, error in many["mean_relative_error"].items()
            ]
            caption = (
                f"{many['count']} realisations, {many['right_channels']} with the right channels."
            )
            yield Table(["Parameter", "Mean error (%)", "Slope"], rows, caption, digits=2)


def _estimates(result: dict[str, Any]) -> Iterator[Block]:
    yield Heading("Estimates", "L is the leak. p tests a channel's g and g·E together.")
    columns, rows = ["Parameter", "Estimate", "Standard error"], []
    for name, value in result["parameters"].items():
        title = titled(name, result["units"][name[0]])
        rows.append([title, *_with_error(value, result["standard_errors"][name])])
        if "truth" in result:
            error = result["relative_error"].get(name)
            rows[-1] += [cell(result["truth"].get(name), 6), error and 100 * error]
    columns += ["Truth", "Error (%)"] * ("truth" in result)
    yield Table(columns, rows, "With only the channels that are present", digits=2)
    rows = [
        [name, one["present"], *_with_error(one["g"], one["standard_error"]), _p(one["p_value"])]
        for name, one in result["channels"].items()
    ]
    columns = ["Channel", "Present", titled("g", result["units"]["g"]), "Standard error", "p"]
    yield Table(columns, rows, "With the whole library", digits=2)
    if len(misfits := result.get("library_misfits", {})) > 1:
        yield Table(["Library", "Residual over dV/dt"], list(misfits.items()))


def _with_error(value: float | None, error: float | None) -> list[str]:
    return [rounded_to(value, error), cell(error, 2)]


def _p(value: float | None) -> str:
    return "< 1e-9" if value is not None and value < 1e-9 else cell(value, 2)


def _bounds(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    ours, paper = result["gain_bounds"], result["paper"]
    yield Headline("Burghi et al., Example 2: clamp gains that contract", result["summary"])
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
    yield Headline("Burghi et al., Example 4: which channels?", result["summary"])
    yield Heading("Three Connor-Stevens neurons, one library")
    keys = ("right_channels", "count", "snr_db", "paper_snr_db")
    rows = [[name, *(each[key] for key in keys)] for name, each in neurons.items()]
    yield Table(["Neuron", "Right channels", "Runs", "SNR (dB)", "Paper's SNR"], rows)
    caption = "The first realisation of each. Dashed lines are the true values."
    yield Figure(
        figures.conductances(folder, neurons), "Fig. 10: estimates against samples", caption, True
    )
    rows = [
        [name, f"g_{channel}", g["true"], *_with_error(g["mean"], g["sd"])]
        for name, each in neurons.items()
        for channel, g in each["conductances"].items()
    ]
    yield Table(
        ["Neuron", "Conductance", "True", "Mean", "Deviation"], rows, "Over all runs, in mS/cm²"
    )


def _noise(folder: RunFolder, result: dict[str, Any]) -> Iterator[Block]:
    rows = result["rows"]
    yield Headline("Noise on the voltage", result["summary"])
    yield Heading("Bias", "The mean error over realisations, in %.")
    lines = [
        [row["noise"], _ESTIMATORS[row["estimator"]], *(f"{100 * v:.2f}" for v in bias.values())]
        for row in rows
        for bias in [row["bias"]]
    ]
    yield Table(["Noise (mV)", "Estimator", *rows[0]["bias"]], lines)
    yield Figure(
        figures.bias(rows),
        "Bias against noise",
        "Solid: least squares. Dashed: instrumental variables.",
    )
