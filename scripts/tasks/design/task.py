"""`odesim design`: rank candidates on old recordings, and design the next stimulus."""

from typing import Any

import numpy as np

from odesim import control
from odesim.export import write_atf
from odesim.io import ReadSettings, write_stimulus
from odesim.io.light import drive_for
from odesim.models.files import load_model
from odesim.recording import Stimulus
from odesim.scripts import validation
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.report.blocks import quantity
from odesim.scripts.settings import (
    candidate_names,
    fit_settings,
    named_as_typed,
    section,
    time_budget,
)
from odesim.scripts.store import results


def run(job: Job) -> None:
    config, seed = job.config, job.config["seed"]
    fitting, budget_s = fit_settings(config), time_budget(config)
    settings = section(config, "design", control.DesignSettings)
    candidate_names(config)
    recordings, held_out = validation.load(config)
    given = {key: value for key, value in config["stimulus"].items() if value is not None}
    with named_as_typed(config, "stimulus"):
        space = control.StimulusSpace.like(recordings, **given)
    read = ReadSettings(**config["read"])
    if read.calibration:  # so that light beyond the table is refused before the fits
        drive_for(Stimulus(np.array([space.low, space.high]), 1.0), read)
    from odesim.fitting import uncertainty

    models = [load_model(name) for name in config["candidates"]]
    with job.folder() as folder:
        comparison = control.compare(
            models, recordings, fitting, seed=seed, progress=say, budget_s=budget_s
        )
        fits = comparison.fits
        say(comparison.sentence)
        ranked = {name: fits[name] for name in comparison.ranking}
        scores = validation.store_scores(folder, held_out, models, ranked)
        uncertainties = {name: uncertainty(fit, recordings) for name, fit in fits.items()}
        rivals = [fits[name] for name in comparison.contenders]
        sharpening = settings.criterion == "precision"
        targets = comparison.ranking[:1] if sharpening else comparison.contenders
        played = [recording.stimulus for recording in recordings]
        design = control.design_stimulus(
            [fits[name] for name in targets],
            space,
            settings,
            previous=played,
            noise=fits[targets[0]].rmse,
            seed=seed,
            solver=fitting.solver,
            method=fitting.method,
        )
        stimulus, unit = design.stimulus, recordings[0].channel.unit
        apart = control.separation(rivals, stimulus)
        so_far = max(control.separation(rivals, old) for old in played)
        outlook = (
            f"The next stimulus sharpens the parameters of {targets[0]}. "
            * sharpening
            + f"On the next stimulus, they differ by "
            f"{quantity(apart, unit)} (RMS), against {quantity(so_far, unit)} if the "
            "most telling one so far were played again."
        )
        notes = results.fit_notes(fits)
        if not design.converged:
            notes.append(design.message)
        results.announce(notes)

        write_stimulus(folder.file("next_stimulus.csv"), stimulus)
        drive = drive_for(stimulus, read) if read.calibration else stimulus
        clampex = write_atf(folder.file("next_stimulus.atf"), drive)
        if read.calibration:
            write_stimulus(folder.file("next_drive.csv"), drive)
            clampex += " It holds the LED's drive in V, as next_drive.csv does."
        results.store_models(folder, fits)
        expected = {name: fit.predict(stimulus) for name, fit in fits.items()}
        bands = {name: one.band(stimulus) for name, one in uncertainties.items()}
        timing: dict[str, Any] = {
            "input": stimulus.input,
            "dt": stimulus.dt,
            "start": stimulus.start,
        }
        results.store_predictions(folder, "next", expected, bands, **timing)
        folder.write_json(
            {
                "summary": " ".join(filter(None, (comparison.sentence, outlook, scores.sentence))),
                "ranking": comparison.ranking,
                "unit": unit,
                "noise": comparison.noise,
                "candidates": {
                    n: {**results.describe_fit(fit, uncertainties[n]), **scores.of_fits.get(n, {})}
                    for n, fit in fits.items()
                },
                "design": {
                    "models": targets,
                    "criterion": settings.criterion,
                    "separation": apart,
                    "recorded_separation": so_far,
                    "converged": design.converged,
                    "message": design.message,
                },
                "recordings": results.store_fitted_recordings(folder, recordings, fits),
                **scores.of_run,
                "notes": [*results.reader_notes(recordings), *notes, *scores.notes],
            }
        )
        say(f"{outlook} {scores.sentence}".strip())
        say(f"Next stimulus: {folder.path.absolute() / 'next_stimulus.csv'}")
        say(f"For Clampex, next_stimulus.atf lies beside it. {clampex}")
