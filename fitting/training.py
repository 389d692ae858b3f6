"""Runs a Lightning module without banners, files, or a claim on Ctrl-C."""

import itertools
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as lightning
from pytorch_lightning.plugins.environments import LightningEnvironment

_PACKAGES = ("pytorch_lightning", "lightning_fabric")


class StagedModule(lightning.LightningModule):
    """Each training step runs one stage. A step costs Lightning about as much as an iteration of
    a fit, so a stage holds many iterations."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.interrupt: BaseException | None = None

    def stages(self) -> Iterator[None]:
        raise NotImplementedError

    def on_train_start(self) -> None:
        self._stages = self.stages()

    def training_step(self, *_: Any) -> None:
        try:
            next(self._stages)
        except StopIteration:
            self.trainer.should_stop = True
        except KeyboardInterrupt as interrupt:  # Lightning would end the whole process
            self.interrupt = interrupt
            self.trainer.should_stop = True


# Making a Trainer scans every installed package, which takes longer than a small fit.
_idle: list[lightning.Trainer] = []


def train(module: StagedModule) -> None:
    with _quiet():
        trainer = _idle.pop() if _idle else _new_trainer()
        trainer.should_stop = False
        trainer.fit(module, train_dataloaders=itertools.count())
    trainer.strategy.connect(StagedModule())  # lets go of the module and its data
    _idle.append(trainer)
    if module.interrupt:
        raise module.interrupt


def _new_trainer() -> lightning.Trainer:
    return lightning.Trainer(
        accelerator="cpu",
        devices=1,
        max_epochs=-1,
        barebones=True,
        plugins=[LightningEnvironment()],  # one process, even inside a Slurm job
    )


@contextmanager
def _quiet() -> Iterator[None]:
    # Not by their levels, since setting one makes Python visit every logger there is.
    loggers = [logging.getLogger(f"{package}.utilities.rank_zero") for package in _PACKAGES]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="|".join(_PACKAGES))
            yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled
