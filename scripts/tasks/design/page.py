"""Candidates ranked on old recordings, and the stimulus to play next."""

from collections.abc import Iterator

from odesim.recording import Stimulus
from odesim.scripts.report import Block, Figure, Heading, Headline, Notes, Table, plots
from odesim.scripts.report.artefacts import artefact_blocks
from odesim.scripts.report.blocks import quantity, titled
from odesim.scripts.report.parameters import count_free, parameter_tables
from odesim.scripts.report.sections import (
    errors_caption,
    read_bands,
    read_predictions,
    recording_figures,
    validation_blocks,
)
from odesim.scripts.report.traces import axis_title, draw_band, draw_stimulus
from odesim.scripts.store.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    result = folder.read_json()
    candidates, unit, design = result["candidates"], result["unit"], result["design"]
    facts = {
        "Recordings": len(result["recordings"]),
        "Noise": quantity(result["noise"], unit),
        "Leaders differ on the next stimulus": quantity(design["separation"], unit),
        "At most, so far": quantity(design["recorded_separation"], unit),
    }
    advice = (
        "Play next_stimulus.csv (in Clampex, next_stimulus.atf), and run odesim design again on "
        "all recordings. The fitted models are in models/."
    )
    yield Headline(f"{result['ranking'][0]} ranks first", result["summary"], facts, advice=advice)
    yield Notes(result["notes"])
    ranked = {name: candidates[name] for name in result["ranking"]}
    errors = {"rmse": "Fit RMSE"}
    if "validation" in result:
        errors["validation_rmse"] = "Validation RMSE"
    rows = [
        [rank, name, count_free(fit), *(fit[key] for key in errors)]
        for rank, (name, fit) in enumerate(ranked.items(), 1)
    ]
    titles = [titled(title, unit) for title in errors.values()]
    yield Table(["Rank", "Candidate", "Parameters", *titles], rows)

    yield from artefact_blocks(ranked, folder.read_config())

    yield Heading("The next stimulus")
    rivals = " and ".join(design["models"])
    aim = "sharpen the parameters of" if design.get("criterion") == "precision" else "separate"
    caption = f"Designed to {aim} {rivals}. Shading is the 95% band of each prediction."
    picture = _next(folder, list(candidates), result["ranking"][0])
    yield Figure(picture, "What the candidates predict", caption, wide=True)

    yield Heading("Recordings so far", "Each candidate is fitted to all of them at once.")
    labels = {
        number: (recording["name"], f"RMSE: {errors_caption(recording['rmse'], unit)}.")
        for number, recording in enumerate(result["recordings"], 1)
    }
    yield from recording_figures(folder, list(candidates), labels)
    yield from validation_blocks(folder, result, list(candidates))
    files = {name: folder.path / f"models/{name}.yaml" for name in ranked}
    yield from parameter_tables(ranked, files, unit)


def _next(folder: RunFolder, names: list[str], leader: str) -> str:
    like, arrays = folder.read_recording(1), folder.read_arrays("predictions/next.npz")
    channel = like.stimulus.channel
    stimulus = Stimulus(arrays["input"], float(arrays["dt"]), float(arrays["start"]), channel)
    with plots.style():
        figure = plots.canvas(plots.WIDE, 4.8)
        light, output, gap = figure.subplots(3, sharex=True, height_ratios=(1, 3.5, 1.8))
        draw_stimulus(light, stimulus)
        predictions, bands = read_predictions(folder, "next"), read_bands(folder, "next")
        for name, trace in predictions.items():
            at = plots.thin(trace, 1000)
            shade = plots.colour(names.index(name))
            output.plot(stimulus.time[at], trace[at], color=shade)
            if name in bands:
                draw_band(output, stimulus.time, trace, bands[name], shade)
            difference = trace - predictions[leader]
            at = plots.thin(difference, 1000)
            gap.plot(stimulus.time[at], difference[at], color=shade, lw=0.8)
        output.set_ylabel(axis_title(like.channel))
        title = titled(f"Difference from\n{plots.shortened(leader, 14)}", like.channel.unit)
        gap.set(xlabel="Time (ms)", ylabel=title)
        plots.legend(figure, list(output.lines), list(predictions))
        figure.align_ylabels()
        return plots.picture(figure)
