"""What a package needs to add a rig or a task. `docs/extending.md` has an example of each."""

from odesim.conf.fields import REQUIRED, Data, File, Folder, ModelName, Models, Text, key
from odesim.scripts.cli.job import Job
from odesim.scripts.rigs import Bench, make_protocol
from odesim.scripts.store.results import load_recordings
from odesim.scripts.store.run_folder import RunFolder

__all__ = [
    "REQUIRED",
    "Bench",
    "Data",
    "File",
    "Folder",
    "Job",
    "ModelName",
    "Models",
    "RunFolder",
    "Text",
    "key",
    "load_recordings",
    "make_protocol",
]
