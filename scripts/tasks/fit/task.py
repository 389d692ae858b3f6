"""`odesim fit`: one model, fitted to recordings."""

import numpy as np

from odesim import fitting
from odesim.models.files import load_model
from odesim.scripts import validation
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.report.blocks import quantity
from odesim.scripts.settings import fit_settings, time_budget
from odesim.scripts.store import results


def run(job: Job) -> None:
    config = job.config
    settings, budget_s = fit_settings(config), time_budget(config)
    recordings, held_out = validation.load(config)
    from odesim.fitting.artefacts.description import allowed_for

    model = load_model(config["model"])
    with job.folder() as folder:
        fitted = fitting.fit(
            model, recordings, settings, seed=config["seed"], budget_s=budget_s, progress=say
        )
        results.announce(fitted.notes)
        uncertainty = fitting.uncertainty(fitted, recordings)
        results.store_model(folder, "fitted.yaml", fitted.model)
        entries = results.store_fitted_recordings(folder, recordings, {model.name: fitted})
        scores = validation.store_scores(folder, held_out, [model], {model.name: fitted})

        unit = recordings[0].channel.unit
        plain = fitted.without_artefacts(recordings)
        span = np.ptp([f(r.output[r.counted]) for r in plain for f in (np.min, np.max)])
        summary = (
            f"{model.name} fits {len(recordings)} recording{'s' * (len(recordings) > 1)} with an "
            f"RMSE of {quantity(fitted.rmse, unit)}"
            + (
                f", which is {100 * fitted.rmse / span:.2g}% of the output's range."
                if span
                else "."
            )
        )
        parts = [fitted.warning, summary, fitted.agreement, allowed_for(fitted.artefacts)]
        parts += scores.sentence, uncertainty.statement
        summary = " ".join(filter(None, parts))
        folder.write_json(
            {
                "summary": summary,
                "model": model.name,
                "unit": unit,
                **results.describe_fit(fitted, uncertainty),
                **scores.of_fits.get(model.name, {}),
                "recordings": entries,
                **scores.of_run,
                "notes": [*results.reader_notes(recordings), *fitted.notes, *scores.notes],
            }
        )
        say(summary)
