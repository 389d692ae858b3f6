"""The jobs of a sweep, and how each ended."""

from collections import Counter
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any

from odesim.scripts.report import Block, Headline, Link, Notes, Table, Text
from odesim.scripts.store.run_folder import RunFolder

_MOST_FIGURES = 8
# What the tasks find, as against the settings that they repeat, and each one's title.
_FINDINGS = {
    "outcome": "Outcome",
    "winner": "Winner",
    "recordings": "Recordings",
    "prediction_rmse.*": "Prediction RMSE, *",
    "rmse": "RMSE",
    "validation_rmse": "Validation RMSE",
    "candidates.*.rmse": "Fit RMSE, *",
    "candidates.*.validation_rmse": "Validation RMSE, *",
    "design.separation": "Separation",
    "output.min": "Least output",
    "output.max": "Greatest output",
    "snr_db": "Signal to noise (dB)",
    "spike_time_ms": "Spike (ms)",
    "constant_light_ms": "Constant light (ms)",
    "dose": "Dose",
    "mse": "MSE (mV²)",
    "isi_distance": "ISI-distance",
    "spike_distance": "SPIKE-distance",
    "controllers.*.mse": "MSE (mV²), *",
}


def blocks(folder: RunFolder) -> Iterator[Block]:
    sweep = folder.read_json("sweep.json")
    jobs = sweep["jobs"]
    ran = sum(job["status"] == 0 for job in jobs)
    yield Headline(
        f"{ran} of {len(jobs)} jobs ran",
        f"A sweep of {sweep['task']}. Each job's number leads to its own report.",
        Counter(filter(None, map(_ending, jobs))),
        tone="good" if ran == len(jobs) else "bad",
    )
    yield Notes([f"Job {job['folder']}: {job['error']}" for job in jobs if job["status"]])
    shown = _columns(jobs)
    rows = [
        [
            f"{job['folder']}, failed"
            if job["status"]
            else Link(str(job["folder"]), f"{job['folder']}/report.html"),
            *map(str, job["keys"].values()),
            *map(job["figures"].get, shown),
        ]
        for job in jobs
    ]
    yield Table(["Job", *jobs[0]["keys"], *shown.values()], rows)
    yield Text("summary.csv holds this table with every figure of each job, parameters included.")


def _ending(job: dict[str, Any]) -> str:
    winner, outcome = (job["figures"].get(key) for key in ("winner", "outcome"))
    return f"Won by {winner}" if winner else str(outcome or "").replace("_", " ").capitalize()


def _columns(jobs: list[dict[str, Any]]) -> dict[str, str]:
    """The figures to show, with their titles. A task with none of the findings shows its own."""
    names = list(dict.fromkeys(name for job in jobs for name in job["figures"]))
    if any(name.startswith("prediction_rmse.") for name in names):  # which say more than fits
        names = [name for name in names if not name.startswith("candidates.")]
    found = {}
    for pattern, title in _FINDINGS.items():
        before, _, after = pattern.partition("*")
        for name in (name for name in names if fnmatchcase(name, pattern)):
            found[name] = title.replace("*", name.removeprefix(before).removesuffix(after))
    found = found or {name: name for name in names if "." not in name}
    return dict(list(found.items())[:_MOST_FIGURES])
