"""Rank three opsin models on step recordings, design the next stimulus, and draw both.

    python examples/rank_recordings.py [DATA] [--out ranking.png]

The README's picture uses the ChR2 steps that come with PyRhO (Evans et al. 2016; recorded by
Grossman, Burrone and Grubb). Without DATA, the steps are simulated.
"""

import argparse

from matplotlib.figure import Figure
from opsin_to_spike import read_or_simulate

import odesim
from odesim.control import StimulusSpace, compare, design_stimulus


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?")
    parser.add_argument("--out", default="ranking.png")
    given = parser.parse_args()
    recordings = read_or_simulate(given.data)

    models = [odesim.load_model(f"opsin{states}_hill") for states in (3, 4, 6)]
    found = compare(models, recordings, progress=print)
    print(found.sentence)
    stimulus = design_stimulus(
        [found.fits[name] for name in found.contenders],
        StimulusSpace.like(recordings),
        previous=[recording.stimulus for recording in recordings],
        noise=found.fits[found.ranking[0]].rmse,
    ).stimulus

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    top, bottom = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=[1, 4])
    for recording in recordings:
        top[0].plot(recording.stimulus.time, recording.stimulus.input, color="0.4", lw=0.8)
        bottom[0].plot(recording.stimulus.time, recording.output, color="0.75", lw=3)
    top[1].plot(stimulus.time, stimulus.input, color="0.4", lw=0.8, drawstyle="steps-post")
    for name, colour in zip(found.contenders, ("#0072b2", "#d55e00", "#009e73"), strict=False):
        fit = found.fits[name]
        for recording, trace in zip(recordings, fit.predictions, strict=True):
            bottom[0].plot(recording.stimulus.time, trace, color=colour, lw=0.8)
        bottom[1].plot(stimulus.time, fit.predict(stimulus), color=colour, lw=0.8, label=name)
    unit = recordings[0].channel.unit
    top[0].set(title="The recorded steps (grey), and the best fits", ylabel="Light")
    top[1].set(title="The designed stimulus, and what those fits predict")
    bottom[0].set(xlabel="Time (ms)", ylabel=f"Current ({unit})" if unit else "Current")
    bottom[1].set(xlabel="Time (ms)")
    bottom[1].legend(loc="lower right")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(given.out, dpi=110)
    print(f"Picture: {given.out}")


if __name__ == "__main__":
    main()
