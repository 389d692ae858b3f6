"""A rig check: the test pulse, and the devices."""

from collections.abc import Iterator

from odesim.scripts.report import Block, Figure, Headline, Notes, Table, plots
from odesim.scripts.report.traces import axis_title, draw_stimulus
from odesim.scripts.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result, recording = folder.read_json(), folder.read_recording(1)
    if result["clipped"]:
        yield Headline("The input clips", result["summary"], tone="bad")
    elif result["response"] is None:
        yield Headline("The card works, but nothing answers", result["summary"], tone="open")
    else:
        yield Headline("The input follows the pulse", result["summary"], tone="good")
    yield Notes(result["notes"])
    with plots.style():
        figure = plots.canvas(plots.WIDE, 3.4)
        light, output = figure.subplots(2, sharex=True, height_ratios=(1, 3))
        draw_stimulus(light, recording.stimulus)
        at = plots.thin(recording.output, 1000)
        output.plot(recording.stimulus.time[at], recording.output[at], color=plots.INK, lw=0.7)
        output.set(xlabel="Time (ms)", ylabel=axis_title(recording.channel))
        svg = plots.picture(figure)
    yield Figure(svg, "The test pulse", wide=True)
    rows = [
        [one["name"], one["product"], " ".join(one["inputs"]), " ".join(one["outputs"])]
        for one in result["devices"]
    ]
    yield Table(["Device", "Product", "Inputs", "Outputs"], rows)
