"""`odesim export`: a run as NWB, models as NMODL, and a stimulus as ATF."""

from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from odesim.errors import InputError
from odesim.export import write_atf, write_nwb
from odesim.export.atf import check_holding
from odesim.export.nmodl import mechanism_name, not_a_scheme, write_mechanism
from odesim.io import ReadSettings, read_stimulus, write_atomically
from odesim.models.declarations import SchemeDeclaration
from odesim.models.files import read_declaration
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.store.results import load_recordings
from odesim.scripts.store.run_folder import RunFolder


def run(job: Job) -> None:
    config = job.config
    if not any(config[key] for key in ("run", "data", "model", "stimulus")):
        raise InputError("There is nothing to export. Give run=, data=, model= or stimulus=.")
    check_holding(config["holding"])
    stored = RunFolder(config["run"]) if config["run"] else None
    if stored and stored.path.resolve().is_relative_to(Path(config["out"]).resolve()):
        raise InputError(f"out= would replace the run in {stored.path}. Set another out=.")
    # Made aside first, so that a mistake in the last file leaves no half of an export.
    with TemporaryDirectory() as scratch:
        files = _make_files(Path(scratch), stored, config)
        with job.folder() as folder:
            for name, text in files.items():
                write_atomically(folder.file(name), Path(scratch, name).read_bytes())
                say(f"{folder.path.absolute() / name}: {text}")
            folder.write_json({"summary": f"Exported {', '.join(files)}.", "files": files})


def _make_files(place: Path, stored: RunFolder | None, config: dict[str, Any]) -> dict[str, str]:
    """Each file's name, and how to use it."""
    files = {}
    about = {"subject": config["subject"], "cell": config["cell"]}
    models, stimulus, unit = [], None, config["unit"]
    if stored:
        models = [*stored.path.glob("fitted.yaml"), *sorted(stored.path.glob("models/*.yaml"))]
        # Clampex plays volts, so the drive goes before the light where a run has both.
        designed = (stored.path / name for name in ("next_drive.csv", "next_stimulus.csv"))
        stimulus = next((path for path in designed if path.exists()), None)
        files["run.nwb"] = _write_run(place / "run.nwb", stored, models, about)
        unit = unit or stored.read_recording(1).channel.unit
    if config["model"] and not unit:
        unit = _unit_of_run(Path(config["model"]))
    settings = ReadSettings(**config["read"])
    if config["data"]:
        recordings = load_recordings(config)
        write_nwb(place / "data.nwb", recordings, **about)
        files["data.nwb"] = f"{_sweeps(len(recordings))}, as read with the read.* keys."
    if path := config["stimulus"] or stimulus:
        given = read_stimulus(path, settings if config["stimulus"] else None)
        files["stimulus.atf"] = write_atf(
            place / "stimulus.atf", given, dt=config["dt"], holding=config["holding"]
        )
    for source in [config["model"]] if config["model"] else models:
        model = read_declaration(source)
        if not isinstance(model, SchemeDeclaration):
            if config["model"]:
                raise not_a_scheme(model.name)
            say(f"{model.name} is no kinetic scheme, so it is in run.nwb only.")
            continue
        name = f"{mechanism_name(model.name)}.mod"
        if name in files:
            raise InputError(f"Two models would both be {name}. Export each alone, with model=.")
        mechanism = write_mechanism(place / name, model, unit or "nA", config["voltage"])
        files[name] = (
            f"The point process {mechanism}, with its output taken to be in {unit or 'nA'}."
        )
    return files


def _unit_of_run(model: Path) -> str:
    """A model that a run has fitted gives its output in the unit of that run's recordings."""
    if model.is_file() and (model.name == "fitted.yaml" or model.parent.name == "models"):
        run = RunFolder(model.parent if model.name == "fitted.yaml" else model.parent.parent)
        if run.holds_run() and run.count_recordings():
            return run.read_recording(1).channel.unit
    return ""


def _write_run(path: Path, stored: RunFolder, models: list[Path], about: dict[str, Any]) -> str:
    started = stored.manifest.get("started")
    numbers = range(1, stored.count_recordings() + 1)
    if not numbers:
        raise InputError(f"{stored.path} holds no recordings. Give a run that does.")
    predictions = []
    for name in (f"predictions/{number:03d}.npz" for number in numbers):
        arrays = stored.read_arrays(name) if (stored.path / name).is_file() else {}
        pairs = zip(arrays.get("models", ()), arrays.get("output", ()), strict=True)
        predictions.append({str(model): output for model, output in pairs})
    texts = [p for p in (stored.path / "config.yaml", stored.path / "result.json") if p.is_file()]
    result = stored.read_json() if stored.path / "result.json" in texts else {}
    write_nwb(
        path,
        [stored.read_recording(number) for number in numbers],
        predictions=predictions,
        documents={
            p.relative_to(stored.path).as_posix(): p.read_text(encoding="utf-8", errors="replace")
            for p in (*texts, *models)
        },
        description=str(result.get("summary") or f"A run of odesim {stored.manifest['task']}."),
        started=datetime.fromisoformat(started) if started else None,
        **about,
    )
    return f"{_sweeps(len(numbers))}, with the run's settings and results."


def _sweeps(count: int) -> str:
    return f"{count} sweep{'s' * (count > 1)}"
