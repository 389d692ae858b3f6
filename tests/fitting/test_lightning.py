"""A fit under a Trainer of the user's own."""

import numpy as np
import pytest
import torch
import torchdiffeq
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader
from torchdiffeq._impl import adjoint

from odesim import InputError, Stimulus, load_model
from odesim.fitting import FitModule, FitSettings, fit
from odesim.hardware import Artefacts, VirtualCell

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUE = load_model("opsin3")
START = TRUE.with_values({name: 1.6 * value for name, value in TRUE.values().items()})
BARE = FitSettings(artefacts="none")


def record(levels, samples=400, dt=0.5, **how):
    cell, lit = VirtualCell(TRUE, 1e-4, **how), np.arange(samples) // (samples // 5) % 2
    return [cell.record(Stimulus(level * lit, dt)) for level in levels]


def loader(recordings, **how):
    return DataLoader(recordings, collate_fn=list, **{"batch_size": len(recordings)} | how)


class Losses(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, *_):
        self.seen.append(trainer.callback_metrics["loss"].item())


def plain_trainer(folder, *callbacks, **how):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return Trainer(default_root_dir=folder, callbacks=list(callbacks), **quiet | how)


@pytest.mark.parametrize(("optimizer", "batch_size"), [("lm", 3), ("adam", 1)])
def test_a_plain_trainer_stops_early_and_its_checkpoint_loads(optimizer, batch_size, tmp_path):
    recordings, held_out = record([1, 4, 10]), record([2])
    settings = FitSettings(optimizer=optimizer, artefacts="none", learning_rate=0.05)
    module = FitModule(START, recordings, settings, search=False)
    losses, best = Losses(), ModelCheckpoint(monitor="val_loss")
    early = EarlyStopping("val_loss", patience=50, stopping_threshold=2e-5)
    trainer = plain_trainer(tmp_path, losses, best, early, max_epochs=60)
    trainer.fit(module, loader(recordings, batch_size=batch_size, shuffle=True), loader(held_out))
    assert trainer.global_step == len(losses.seen) > 1
    assert early.stopped_epoch > 0
    assert module.model.values() != START.values()

    torch.load(best.best_model_path, weights_only=True)
    again = FitModule.load_from_checkpoint(best.best_model_path, model=START, recordings=recordings)
    assert again.settings == settings
    assert again.result().parameters == again.model.values() == module.model.values()
    error = np.mean((again.result().predict(held_out[0].stimulus) - held_out[0].output) ** 2)
    assert error == pytest.approx(best.best_model_score.item(), rel=1e-5)


def test_training_that_is_cut_short_says_so_and_goes_on_from_its_checkpoint(tmp_path):
    recordings, path = record([1, 10]), tmp_path / "first.ckpt"
    module, trainer = (
        FitModule(START, recordings, BARE, search=False),
        plain_trainer(tmp_path, max_steps=1),
    )
    trainer.fit(module)
    trainer.save_checkpoint(path)
    assert module.result().status == "unfinished"
    module = FitModule(START, recordings, BARE, search=False)
    plain_trainer(tmp_path, max_epochs=50).fit(module, ckpt_path=path)
    assert module.result().status == "converged"
    assert module.model.values() == pytest.approx(TRUE.values(), rel=0.01)


def test_fit_takes_a_trainer_and_a_checkpoint_keeps_the_rig(tmp_path):
    recordings, losses = record([1, 10], artefacts=Artefacts(holding=0.05, rundown=0.02)), Losses()
    trainer = plain_trainer(tmp_path, losses, max_epochs=50)
    found = fit(START, recordings, FitSettings(starts=8), trainer=trainer)
    assert found.parameters == fit(START, recordings, FitSettings(starts=8)).parameters
    assert trainer.global_step == len(losses.seen) > 0
    path = trainer.checkpoint_callback.best_model_path
    again = FitModule.load_from_checkpoint(path, model=START, recordings=recordings).result()
    assert again.rmse == pytest.approx(found.rmse)
    assert again.artefacts["rundown"].value == pytest.approx(found.artefacts["rundown"].value)


def test_adam_counts_its_steps_across_a_checkpoint_that_only_its_own_model_loads(tmp_path):
    recordings, path = record([10]), tmp_path / "half.ckpt"
    settings = FitSettings("adam", adam_steps=6, artefacts="none")
    first, second = (plain_trainer(tmp_path, max_steps=steps) for steps in (3, 99))
    assert fit(START, recordings, settings, trainer=first).status == "unfinished"
    first.save_checkpoint(path)
    second.fit(module := FitModule(START, recordings, settings), ckpt_path=path)
    assert second.global_step == 6
    assert module.result().parameters == pytest.approx(fit(START, recordings, settings).parameters)
    with pytest.raises(InputError, match="in that order"):
        FitModule.load_from_checkpoint(path, model=load_model("opsin4"), recordings=recordings)


def test_adam_takes_a_model_with_nothing_to_fit():
    fixed = TRUE.with_values({}).requires_grad_(False)
    found = fit(fixed, record([10]), FitSettings("adam", adam_steps=2, artefacts="none"))
    assert found.parameters == TRUE.values()


def test_a_batch_that_cannot_be_fitted_is_refused(tmp_path):
    recordings = record([1, 10])
    for data, remedy in ((loader(recordings, batch_size=1), "batch_size=2"), (loader([1]), "list")):
        with pytest.raises(InputError, match=remedy):
            plain_trainer(tmp_path).fit(FitModule(START, recordings, BARE, search=False), data)


def test_adam_on_torchdiffeq_takes_the_compiled_steps_by_the_adjoint(monkeypatch):
    backward, calls = adjoint.OdeintAdjointMethod.backward, []
    counted = staticmethod(lambda *args: calls.append(1) or backward(*args))
    monkeypatch.setattr(torchdiffeq._impl.adjoint.OdeintAdjointMethod, "backward", counted)
    recordings, found = record([5], samples=10, dt=1.0), {}
    # Each of the three steps goes back through the five stretches of the light.
    for solver, expected in (("compiled", 0), ("torchdiffeq", 3 * 5)):
        settings = FitSettings("adam", adam_steps=3, solver=solver, artefacts="none")
        found[solver] = fit(START, recordings, settings).parameters
        assert len(calls) == expected
    assert found["torchdiffeq"] == pytest.approx(found["compiled"], rel=1e-4)
    assert found["compiled"] != pytest.approx(START.values(), rel=0.01)
