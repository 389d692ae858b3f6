"""A model's response to a stimulus."""

from collections.abc import Iterator

import numpy as np

from odesim.scripts.report import Block, Figure, Heading, Headline, Table, plots
from odesim.scripts.report.blocks import quantity
from odesim.scripts.report.traces import draw_stimulus
from odesim.scripts.store.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    facts = {
        "Samples": f"{result['samples']:,}",
        "Sample step": quantity(result["dt_ms"], "ms"),
    }
    yield Headline(f"Response of {result['model']}", result["summary"], facts)
    yield Heading("Trace", "Every sample is in trace.csv.")
    yield Figure(_trace(folder, result["states"]), "Stimulus, output and states", wide=True)
    yield Heading("Parameters", "As they stand in the model. Rates are per ms.")
    yield Table(["Parameter", "Value"], list(result["parameters"].items()), digits=6)


def _trace(folder: RunFolder, names: list[str]) -> str:
    recording = folder.read_recording(1)
    time = recording.stimulus.time
    with plots.style():
        figure = plots.canvas(plots.WIDE, 5.2)
        light, output, states = figure.subplots(3, sharex=True, height_ratios=(1, 3, 3))
        draw_stimulus(light, recording.stimulus)
        at = plots.thin(recording.output, 1000)
        output.plot(time[at], recording.output[at], color=plots.INK)
        shown = dict(zip(names, folder.read_arrays("states.npz")["states"].T, strict=True))
        output.set_ylabel("output")
        # A neuron's voltage is its output, and would flatten the gates beside it.
        if len(names) > 1 and np.allclose(shown[names[0]], recording.output, atol=0):
            del shown[names[0]]
            output.set_ylabel(f"output, {plots.shortened(names[0], 18)}")
        for state in shown.values():
            at = plots.thin(state, 1000)
            states.plot(time[at], state[at])
        states.set(xlabel="Time (ms)", ylabel="states")
        plots.legend(figure, list(states.lines), list(shown), loc="outside lower left")
        figure.align_ylabels()
        return plots.picture(figure)
