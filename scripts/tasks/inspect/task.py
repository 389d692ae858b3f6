"""`odesim inspect`: what the reader understands of some files."""

import json

from odesim.io import ReadSettings, inspect_recordings
from odesim.io.strict import strict
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say


def run(job: Job) -> None:
    reading = inspect_recordings(job.config["data"], ReadSettings(**job.config["read"]))
    say(json.dumps(strict(reading), indent=2, allow_nan=False))
