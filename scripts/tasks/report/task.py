"""`odesim report`: a stored run's page, built again."""

import shutil

from odesim.errors import InputError
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.report import write_report
from odesim.scripts.store.run_folder import RunFolder


def run(job: Job) -> None:
    stored = RunFolder(job.config["run"])
    manifest = stored.manifest
    out = RunFolder(job.config["out"] or stored.path)
    here, there = stored.path.resolve(), out.path.resolve()
    if here != there and (here.is_relative_to(there) or there.is_relative_to(here)):
        raise InputError(f"One of {stored.path} and {out.path} holds the other. Set another out=.")
    with out.writing():
        if here != there:
            out.check_free(overwrite=job.config["overwrite"])
            out.begin(manifest["task"], stored.read_config(), {}, {})
            out.manifest.update(manifest, files=[])
            for entry in stored.path.iterdir():
                if entry.name in manifest["files"]:
                    copy = shutil.copytree if entry.is_dir() else shutil.copyfile
                    copy(entry, out.file(entry.name))
        say(f"Report: {write_report(out)}")
