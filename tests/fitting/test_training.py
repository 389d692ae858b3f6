import gc
import signal
import warnings
import weakref

import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from torch.utils.data import DataLoader

from odesim.fitting.training import logging_to, train


class Halving(LightningModule):
    """Descent on x²/2 at a rate of 1/2, so x is 2⁻ⁿ after n steps, and the loss is 4⁻ⁿ/2."""

    def __init__(self, steps=3, name="halving", during=lambda: None):
        super().__init__()
        self.x = torch.nn.Parameter(torch.tensor(1.0))
        self.steps, self.name, self.during, self.seen = steps, name, during, []

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5)

    def training_step(self, batch, index):
        self.during()
        self.seen.append((self.current_epoch, self.global_step, int(batch)))
        self.log("loss", loss := self.x**2 / 2)
        self.trainer.should_stop = len(self.seen) == self.steps
        return loss


class Notebook(Logger):
    name, version = "notebook", 0

    def __init__(self):
        super().__init__()
        self.lines = []

    def log_metrics(self, metrics, step=None):
        self.lines.append((step, metrics))

    def log_hyperparams(self, *_):
        pass


@pytest.mark.parametrize("data", [[7, 8], DataLoader([7, 8])], ids=["list", "loader"])
def test_each_training_runs_epochs_from_step_zero_in_silence(data, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught, torch.no_grad():
            warnings.simplefilter("always")
            train(module := Halving(), data)
            assert not torch.is_grad_enabled()
        assert module.seen == [(0, 0, 7), (0, 1, 8), (1, 2, 7)]
        assert module.x.item() == 1 / 8
        assert not caught
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_data_that_run_out_are_an_error_and_no_endless_loop():
    with pytest.raises(ValueError, match="no batches"):
        train(Halving(), iter([7]))


def test_a_step_can_train_another_module():
    train(outer := Halving(during=lambda: train(Halving(2), [0])), [0])
    assert [step for _, step, _ in outer.seen] == [0, 1, 2]


def test_nothing_keeps_the_module_or_its_data_alive():
    module, batch = Halving(), torch.tensor(0)
    train(module, [batch])
    left = [weakref.ref(thing) for thing in (module, module.x, batch)]
    del module, batch
    gc.collect()
    assert [thing() for thing in left] == [None] * 3


def test_the_callers_trainer_brings_its_own_limit_and_logger():
    notebook = Notebook()
    trainer = Trainer(max_steps=2, logger=notebook, log_every_n_steps=1, enable_checkpointing=False)
    train(Halving(), [7, 8, 9], trainer)
    assert [metrics["loss"] for _, metrics in notebook.lines] == [1 / 2, 1 / 8]


def test_a_logger_gets_one_curve_for_each_training_of_a_named_module():
    with logging_to(notebook := Notebook()):
        for name in ("a", None, "b", "a"):
            train(Halving(2, name), [0])
        with logging_to(None):
            train(Halving(), [0])
    train(Halving(), [0])
    assert notebook.lines == [
        (step, {f"{name}/loss": 4.0**-step / 2}) for name in ("a", "b", "a (2)") for step in (0, 1)
    ]


@pytest.mark.parametrize("hook", ["during", "on_fit_start", "on_train_batch_end", "on_fit_end"])
def test_ctrl_c_reaches_the_caller_and_works_again(hook):
    module = Halving()
    setattr(module, hook, lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(module, [0])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    train(module := Halving(), [0])
    assert module.x.item() == 1 / 8


def test_the_callers_handler_of_sigterm_decides_what_happens():
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        train(module := Halving(during=lambda: signal.raise_signal(signal.SIGTERM)), [0])
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM] * 3
    assert module.x.item() == 1 / 8


def test_without_a_handler_sigterm_is_left_to_the_system_which_kills_in_mid_step():
    handlers = []
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        train(Halving(1, during=lambda: handlers.append(signal.getsignal(signal.SIGTERM))), [0])
    finally:
        signal.signal(signal.SIGTERM, before)
    assert handlers == [signal.SIG_DFL]
