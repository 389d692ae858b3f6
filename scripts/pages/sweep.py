"""The jobs of a sweep, and how each ended."""

from collections.abc import Iterator

from odesim.scripts.report import Block, Headline, Notes, Table, Text
from odesim.scripts.run_folder import RunFolder

_MOST_FIGURES = 8
_SENTENCES = ("summary", "ranking", "finished", "cell", "unit")


def blocks(folder: RunFolder) -> Iterator[Block]:
    sweep = folder.read_json("sweep.json")
    jobs = sweep["jobs"]
    ran = sum(job["status"] == 0 for job in jobs)
    yield Headline(
        f"{ran} of {len(jobs)} jobs ran",
        f"A sweep of {sweep['task']}. Each job has its own folder and report beside this page.",
        tone="good" if ran == len(jobs) else "bad",
    )
    yield Notes([f"Job {job['folder']}: {job['error']}" for job in jobs if job["status"]])
    names = dict.fromkeys(name for job in jobs for name in job["figures"])
    shown = [name for name in names if _is_main(name)][:_MOST_FIGURES]
    rows = [
        [
            job["folder"],
            *job["keys"].values(),
            "failed" if job["status"] else "ran",
            *map(job["figures"].get, shown),
        ]
        for job in jobs
    ]
    titles = [name.replace("prediction_rmse.", "RMSE ") for name in shown]
    yield Table(["Folder", *jobs[0]["keys"], "Job", *titles], rows)
    yield Text("summary.csv holds this table with every figure of each job, parameters included.")


def _is_main(name: str) -> bool:
    if "." not in name:
        return name not in _SENTENCES
    return name.startswith("prediction_rmse.") or name.endswith((".rmse", ".mse"))
