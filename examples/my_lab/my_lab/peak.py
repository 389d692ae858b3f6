"""Find the peak of each recording.

example:
  odesim peak data=cell3/
"""

from collections.abc import Iterator
from dataclasses import dataclass

from odesim.scripts.extending import REQUIRED, Data, Job, RunFolder, key, load_recordings
from odesim.scripts.report import Block, Figure, Headline, Table, plots

SHARED = ("run", "read")


@dataclass
class Keys:
    """The task's own keys."""

    data: Data = key(REQUIRED, "a file, a folder, a glob or a [list] of recordings")
    sign: int = key(-1, "-1 for inward currents")


def run(job: Job) -> None:
    """Do the task."""
    recordings, sign = load_recordings(job.config), job.config["sign"]  # check the input first
    with job.folder() as folder:  # locks it; on leaving, builds the report and prints its path
        peaks = {r.name: sign * (sign * r.output).max() for r in recordings}
        folder.write_json({"summary": f"Found {len(peaks)} peaks.", "peaks": peaks})


def blocks(folder: RunFolder) -> Iterator[Block]:
    """The report, from the run folder alone."""
    result = folder.read_json()
    yield Headline("Peaks", result["summary"])
    yield Table(["Recording", "Peak"], list(result["peaks"].items()))
    with plots.style():
        figure = plots.canvas()
        figure.subplots().plot(list(result["peaks"].values()))
        svg = plots.picture(figure)
    yield Figure(svg, "Peak by recording")
