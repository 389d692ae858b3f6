"""The forecasters under a user's own Trainer."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.utils.data import DataLoader

from odesim import InputError
from odesim.fitting.forecast import (
    Forecaster,
    ForecastSettings,
    load_forecaster,
    mlp,
    prepare_forecaster,
    train_forecaster,
)
from odesim.fitting.forecast.experiment import Experiment
from odesim.fitting.forecast.mlp import MLP

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")
SMALL = ForecastSettings(units=np.int64(12), dimension=2, folds=2, iterations=60, steps=3)
KINDS = pytest.mark.parametrize("kind", ["rbf", "mlp"])


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def early():
    return [Experiment("cs_2").record(300, seed=0, broadband=25)]


@pytest.fixture(scope="module")
def late():
    return [Experiment("cs_2").record(200, seed=1, broadband=25)]


def loader(forecaster, recordings, shuffle=True):
    return DataLoader(forecaster.dataset(recordings), batch_size=256, shuffle=shuffle)


def loss_on(forecaster, recordings):
    examples = forecaster.dataset(recordings)
    return forecaster.loss(examples[np.arange(len(examples))]).item()


def test_an_example_is_a_stretch_of_the_recording(early):
    forecaster = prepare_forecaster(early, "mlp", replace(SMALL, dimension=3))
    examples, v, i = forecaster.dataset(early), early[0].output, early[0].stimulus.input
    assert len(examples) == len(v) - 5
    assert [part.tolist() for part in examples[7]] == [[*v[7:10]], [*i[7:12]], [*v[10:13]]]


@KINDS
def test_a_plain_trainer_lowers_the_loss_stops_early_and_leaves_a_checkpoint(kind, early, late):
    forecaster = prepare_forecaster(early, kind, SMALL)
    before = loss_on(forecaster, early)
    stopper = EarlyStopping("val_loss", min_delta=1e3, patience=4)
    keeper = ModelCheckpoint(monitor="val_loss")
    trainer = Trainer(accelerator="cpu", max_epochs=50, callbacks=[stopper, keeper])
    trainer.fit(forecaster, loader(forecaster, early), loader(forecaster, late, shuffle=False))
    assert trainer.global_step == 5 * 12
    assert loss_on(forecaster, early) < 0.8 * before

    stored = torch.load(keeper.best_model_path, weights_only=True)
    assert stored["hyper_parameters"]["settings"]["units"] == 12
    best = Forecaster.load_from_checkpoint(keeper.best_model_path, weights_only=True)
    assert (type(best), best.dt, best.unit) == (type(forecaster), 0.1, forecaster.unit)
    assert loss_on(best, late) == pytest.approx(keeper.best_model_score.item(), rel=1e-5)
    # The covariance, by which a controller adapts, must be that of the features as they now are.
    examples = best.dataset(early)
    features = best.features(torch.from_numpy(examples.windows.rows)).detach()
    gram = (features.T @ features / len(features)).numpy()
    assert np.linalg.inv(best.covariance) == pytest.approx(gram, abs=0.01)


@KINDS
def test_a_resumed_training_ends_where_an_unbroken_one_does(kind, early):
    def run(resume=None):
        forecaster = prepare_forecaster(early, kind, SMALL)
        keeper = ModelCheckpoint("kept", "{epoch}", save_top_k=-1)
        trainer = Trainer(accelerator="cpu", max_epochs=2, callbacks=[keeper], logger=False)
        trainer.fit(forecaster, loader(forecaster, early, False), ckpt_path=resume)
        return forecaster.arrays()["readout"]

    whole = run()
    assert run("kept/epoch=0.ckpt") == pytest.approx(whole, rel=1e-6)
    if kind == "rbf":
        with pytest.raises(InputError, match="holds the forecaster 'rbf'"):
            MLP.load_from_checkpoint("kept/epoch=0.ckpt")


def test_one_epoch_of_any_batches_gives_the_rbf_of_the_default_training(early):
    own = prepare_forecaster(early, "rbf", SMALL)
    Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(own, loader(own, early))
    default = train_forecaster(early, "rbf", SMALL)
    assert own.arrays()["readout"] == pytest.approx(default.arrays()["readout"], rel=1e-4)


@pytest.mark.parametrize("name", ["format_1.json", "mlp_format_1.json"])
def test_a_saved_forecaster_goes_on_learning_from_new_recordings(name, late):
    forecaster = load_forecaster(Path(__file__).with_name(name))
    before = loss_on(forecaster, late)
    trainer = Trainer(accelerator="cpu", max_epochs=1, barebones=True)
    trainer.fit(forecaster, loader(forecaster, late))
    assert loss_on(forecaster, late) < before


def test_one_small_batch_does_not_wipe_out_a_trained_rbf(early):
    forecaster = train_forecaster(early, "rbf", SMALL)
    before, few = loss_on(forecaster, early), DataLoader(forecaster.dataset(early), batch_size=4)
    Trainer(accelerator="cpu", max_steps=1, barebones=True).fit(forecaster, few)
    assert loss_on(forecaster, early) == pytest.approx(before, rel=0.05)
    with pytest.raises(InputError, match="gradient_clip_val"):
        Trainer(accelerator="cpu", gradient_clip_val=1, barebones=True).fit(forecaster, few)


@pytest.mark.parametrize(("kind", "steps"), [("rbf", 2), ("mlp", 60)])
def test_the_callers_trainer_logs_the_default_training_and_changes_nothing(
    kind, steps, early, late
):
    logger = CSVLogger("logs")
    trainer = Trainer(accelerator="cpu", max_epochs=1, logger=logger, log_every_n_steps=1)
    own = train_forecaster(early, kind, SMALL, trainer=trainer, validation=late)
    default = train_forecaster(early, kind, SMALL).arrays()
    assert all(np.array_equal(array, default[name]) for name, array in own.arrays().items())
    rows = list(csv.DictReader(Path(logger.log_dir, "metrics.csv").read_text().splitlines()))
    assert [int(row["step"]) for row in rows if row["loss"]] == list(range(steps))
    assert float(rows[-1]["val_loss"]) == pytest.approx(loss_on(own, late), rel=1e-5)
    with pytest.raises(InputError, match="took no step"):
        train_forecaster(early, kind, SMALL, trainer=trainer)


def test_a_training_that_raises_the_loss_is_done_again_or_warned_of(early, monkeypatch):
    monkeypatch.setattr(mlp, "_LEARNING_RATE", 5.0)
    monkeypatch.setattr(mlp, "_RETRIES", (0.002,))
    before, lines = loss_on(prepare_forecaster(early, "mlp", SMALL), early), []
    assert loss_on(train_forecaster(early, "mlp", SMALL, progress=lines.append), early) < before
    assert "starts again" in lines[-1]
    trainer = Trainer(accelerator="cpu", max_epochs=1, barebones=True)
    with pytest.warns(UserWarning, match="raised the MLP's loss"):
        assert loss_on(train_forecaster(early, "mlp", SMALL, trainer=trainer), early) > before
