"""Fits rival models to the same recordings, with the rig treated alike for all of them.

Alone, a poor model would take its own misfit for noise. It would then do without artefacts that
help it, and fall further behind than it deserves. So the best fit sets the standard: its noise
judges every rival's artefacts, and its baseline terms are theirs too.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from odesim.fitting.fits import fit_to_standard
from odesim.fitting.result import Fit
from odesim.fitting.settings import FitSettings
from odesim.models.base import Model
from odesim.recording import Recording

# A fit takes over as the standard if its error is below this share of the standard's. Two that are
# closer leave about the same noise.
_CLEARLY_BETTER = 0.9


def fit_rivals(
    models: Sequence[Model],
    recordings: Sequence[Recording],
    settings: FitSettings,
    *,
    seed: int = 0,
    warm: Mapping[str, Fit] | None = None,
    deadline: float = math.inf,
    progress: Callable[[str], None] | None = None,
) -> dict[str, Fit]:
    """Each model's fit, by name, in the order given.

    Args:
        warm: Earlier fits of the same models. It is empty in the first round of a loop.
        deadline: On the monotonic clock. The models share the time until then.
    """
    earlier, fits = dict(warm or {}), dict[str, Fit]()

    def promise(model: Model) -> float:
        return earlier[model.name].rmse if model.name in earlier else -len(model.values())

    def again(model: Model, standard: Fit | None) -> Fit:
        """A descent from the fit that there is already."""
        brief, budget_s = replace(settings, starts=1), deadline - time.monotonic()
        done = fits[model.name]
        new = fit_to_standard(model, recordings, brief, standard, seed, done, budget_s, progress)
        if done.status == "out_of_time" and not new.warning:  # its search is still the short one
            new = replace(new, status=done.status, notes=(done.warning, *new.notes))
        return replace(new, settings=settings, starts=done.starts, agreeing=done.agreeing)

    best, outdated = None, list[Model]()
    for place, model in enumerate(order := sorted(models, key=promise)):
        share = (deadline - time.monotonic()) / (len(models) - place)
        how = seed, earlier.get(model.name), share, progress, None, warm is None
        fits[model.name] = new = fit_to_standard(model, recordings, settings, best, *how)
        if best is None:
            best = new
        elif new.rmse < _CLEARLY_BETTER * best.rmse:
            if new.observation.has_artefacts or best.observation.has_artefacts:
                fits[model.name] = again(model, None)
            best, outdated = fits[model.name], order[:place]
    if settings.artefacts == "auto" and settings.optimizer == "lm":
        fits |= {model.name: again(model, best) for model in outdated}
    return {model.name: fits[model.name] for model in models}
