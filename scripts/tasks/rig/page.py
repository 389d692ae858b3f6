"""A rig check: the pulse of light, the membrane test, and the devices."""

from collections.abc import Iterator

from odesim.scripts.cli.keys import lookup
from odesim.scripts.report import Block, Figure, Headline, Notes, Table, plots
from odesim.scripts.report.traces import axis_title, draw_stimulus
from odesim.scripts.store.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result, recording = folder.read_json(), folder.read_recording(1)
    if result["clipped"]:
        advice = "Lower the amplifier's gain and hardware.gain, or raise hardware.input_range_v."
        yield Headline("The input clips", result["summary"], tone="bad", advice=advice)
    elif not recording.stimulus.input.any():
        yield Headline("The card works, and the LED is dark", result["summary"], tone="good")
    elif result["response"] is None:
        yield Headline("The card works, but nothing answers", result["summary"], tone="open")
    else:
        advice = "Run odesim discriminate hardware=nidaq with the same hardware.* keys."
        yield Headline("The input follows the pulse", result["summary"], tone="good", advice=advice)
    yield Notes(result["notes"])
    with plots.style():
        figure = plots.canvas(plots.WIDE, 3.4)
        light, output = figure.subplots(2, sharex=True, height_ratios=(1, 3))
        draw_stimulus(light, recording.stimulus)
        at = plots.thin(recording.output, 1000)
        output.plot(recording.stimulus.time[at], recording.output[at], color=plots.INK, lw=0.7)
        output.set(xlabel="Time (ms)", ylabel=axis_title(recording.channel))
        figure.align_ylabels()
        svg = plots.picture(figure)
    subtracted = lookup(folder.read_config(), "hardware.subtract_baseline")
    caption = "The level at rest is subtracted. " * bool(subtracted) + "The trace is in pulse.csv."
    yield Figure(svg, "The pulse of light", caption, wide=True)
    rows = [
        [one["name"], one["product"], " ".join(one["inputs"]), " ".join(one["outputs"])]
        for one in result["devices"]
    ]
    yield Table(["Device", "Product", "Inputs", "Outputs"], rows)
