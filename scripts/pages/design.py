"""Candidates ranked on old recordings, and the stimulus to play next."""

from collections.abc import Iterator

from odesim.recording import Stimulus
from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, plots
from odesim.scripts.report.blocks import quantity, titled
from odesim.scripts.report.sections import (
    errors_caption,
    parameter_tables,
    read_bands,
    read_predictions,
    recording_figures,
)
from odesim.scripts.report.traces import axis_title, draw_band, draw_stimulus
from odesim.scripts.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    candidates, unit, design = result["candidates"], result["unit"], result["design"]
    facts = {
        "Recordings": len(result["recordings"]),
        "Noise": quantity(result["noise"], unit),
        "Separation on the next stimulus": quantity(design["separation"], unit),
        "On the best one so far": quantity(design["recorded_separation"], unit),
    }
    yield Headline(f"{result['ranking'][0]} ranks first", result["summary"], facts)
    yield Notes(result["notes"])
    ranked = {name: candidates[name] for name in result["ranking"]}
    rows = [
        [rank, name, len(fit["parameters"]) - len(fit["fixed"]), fit["rmse"]]
        for rank, (name, fit) in enumerate(ranked.items(), 1)
    ]
    yield Table(["Rank", "Candidate", "Parameters", titled("RMSE", unit)], rows)

    yield Heading("The next stimulus", "Play next_stimulus.csv, then run design again on all data.")
    rivals = " and ".join(design["models"])
    aim = "sharpen the parameters of" if design.get("criterion") == "precision" else "separate"
    caption = (
        f"Designed to {aim} {rivals}. Separation is the RMS difference of predictions. Shading is "
        "the 95% band of each."
    )
    yield Figure(_next(folder, list(candidates)), "What the candidates predict", caption, wide=True)

    yield Heading("Recordings so far", "Each candidate is fitted to all of them at once.")
    labels = [
        (recording["name"], f"RMSE: {errors_caption(recording['rmse'], unit)}.")
        for recording in result["recordings"]
    ]
    yield from recording_figures(folder, list(candidates), labels)
    yield from parameter_tables(ranked, unit)


def _next(folder: RunFolder, names: list[str]) -> str:
    like, arrays = folder.read_recording(1), folder.read_arrays("predictions/next.npz")
    channel = like.stimulus.channel
    stimulus = Stimulus(arrays["input"], float(arrays["dt"]), float(arrays["start"]), channel)
    with plots.style():
        figure = plots.canvas(plots.WIDE, 3.8)
        light, output = figure.subplots(2, sharex=True, height_ratios=(1, 3.5))
        draw_stimulus(light, stimulus)
        predictions, bands = read_predictions(folder, "next"), read_bands(folder, "next")
        for name, trace in predictions.items():
            at = plots.thin(trace, 1000)
            shade = plots.colour(names.index(name))
            output.plot(stimulus.time[at], trace[at], color=shade)
            if name in bands:
                draw_band(output, stimulus.time, trace, bands[name], shade)
        output.set(xlabel="Time (ms)", ylabel=axis_title(like.channel))
        plots.legend(figure, list(output.lines), list(predictions))
        figure.align_ylabels()
        return plots.picture(figure)
