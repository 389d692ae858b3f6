"""The jobs of a sweep, and how each ended."""

from collections.abc import Iterator

from odesim.scripts.report import Block, Headline, Table
from odesim.scripts.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    sweep = folder.read_json("sweep.json")
    jobs = sweep["jobs"]
    ran = sum(job["status"] == 0 for job in jobs)
    yield Headline(
        f"{ran} of {len(jobs)} jobs ran",
        f"A sweep of {sweep['task']}. Each job has its own folder and report beside this page.",
        tone="good" if ran == len(jobs) else "bad",
    )
    rows = [
        [job["folder"], *job["keys"].values(), job["error"] or _summary(folder, job["folder"])]
        for job in jobs
    ]
    yield Table(["Folder", *jobs[0]["keys"], "Result"], rows)


def _summary(sweep: RunFolder, name: str) -> str:
    folder = RunFolder(sweep.path / name)
    return folder.read_json().get("summary", "ran") if folder.holds_run() else "removed"
