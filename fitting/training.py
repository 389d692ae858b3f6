"""Trains a Lightning module: with the caller's Trainer, or with a quiet one of our own.

Ours prints nothing, writes no file, and leaves Ctrl-C and SIGTERM to the program that called it.
Lightning has no public switch for the last two, nor for using a Trainer again, so `_QuietTrainer`
reaches into it. `tests/fitting/test_training.py` holds each of those points.
"""

import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from pytorch_lightning.loops import _FitLoop
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.trainer.connectors.signal_connector import _SignalConnector
from torch.utils.data import DataLoader

_PACKAGES = ("pytorch_lightning", "lightning_fabric")

# Making a Trainer scans every installed package, which takes longer than a small fit.
_idle: list["_QuietTrainer"] = []
# The logger of `logging_to`, and how often it has seen each name.
_destination: ContextVar[tuple[Logger, Counter[str]] | None] = ContextVar("logger", default=None)


def train(
    module: LightningModule,
    data: Iterable[Any],
    trainer: Trainer | None = None,
    validation: DataLoader[Any] | None = None,
) -> None:
    """Run epochs over `data`, until the module sets `self.trainer.should_stop`.

    Args:
        data: The batches of one epoch: a DataLoader, a list, or an iterator without end.
        trainer: The caller's own, whose limits, callbacks and loggers then apply. Without it,
            `global_step` counts from 0, and the module has no trainer again afterwards.
        validation: The batches for `validation_step`, which runs after each epoch.

    Raises:
        ValueError: If an epoch has no batch, as when `data` is an iterator that has run out.
    """
    batches = data if isinstance(data, DataLoader) else _Batches(data)
    # Lightning switches gradients on and leaves them so, even inside the caller's `no_grad`.
    with torch.inference_mode(False), torch.enable_grad():
        if trainer is not None:
            trainer.fit(module, batches, validation)
            return
        with _quiet():
            try:
                ours = _idle.pop()
            except IndexError:  # there is none yet, or other threads have them all
                ours = _QuietTrainer()
            ours.run(module, _loggers_for(module), batches, validation)
        _idle.append(ours)  # not after an error, which may have left it in any state


@contextmanager
def logging_to(logger: Logger | None) -> Iterator[None]:
    """Within this, our own trainers pass what modules log to `logger`, or to none.

    A module's "loss" arrives as "NAME/loss", where NAME is its `name` attribute. A second training
    under that name is "NAME (2)", since its steps count from 0 again. A module with no name is not
    logged. The logger stays the caller's to finalise.
    """
    token = _destination.set(None if logger is None else (logger, Counter()))
    try:
        yield
    finally:
        _destination.reset(token)


def _loggers_for(module: LightningModule) -> list[Logger]:
    destination, name = _destination.get(), getattr(module, "name", None)
    if destination is None or not name:
        return []
    logger, seen = destination
    seen[name] += 1
    return [_Prefixed(logger, name if seen[name] == 1 else f"{name} ({seen[name]})")]


class _Prefixed(Logger):
    """One training's part of a logger that several share."""

    def __init__(self, shared: Logger, prefix: str) -> None:
        super().__init__()
        self._shared, self._prefix = shared, prefix

    @property
    def name(self) -> str | None:
        return self._shared.name

    @property
    def version(self) -> int | str | None:
        return self._shared.version

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        named = {f"{self._prefix}/{key}": value for key, value in metrics.items() if key != "epoch"}
        self._shared.log_metrics(named, step)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Those of one module would overwrite another's."""


class _Batches:
    """Batches as one loader. Lightning would take a bare list for a list of loaders."""

    def __init__(self, data: Iterable[Any]) -> None:
        self._data = data

    def __len__(self) -> int:
        return len(self._data)  # type: ignore[arg-type]  # Lightning expects the TypeError

    def __iter__(self) -> Iterator[Any]:
        empty = True
        for batch in self._data:
            empty = False
            yield batch
        if empty:  # Lightning would run such epochs for ever
            raise ValueError("An epoch has no batches. Give data that can be gone through again.")


class _Interrupted(BaseException):
    """Carries a KeyboardInterrupt past Lightning, which would ignore SIGINT and end the process."""


class _NoSignals(_SignalConnector):
    """Lightning's own would put off SIGTERM until the step ends, and then exit with status 0."""

    def register_signal_handlers(self) -> None:
        pass


class _QuietTrainer(Trainer):
    """A Trainer that can train one module after another."""

    def __init__(self) -> None:
        super().__init__(
            accelerator="cpu",
            devices=1,
            max_epochs=-1,
            logger=False,
            log_every_n_steps=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            plugins=[LightningEnvironment()],  # one process, even inside a Slurm job
        )
        self._signal_connector = _NoSignals(self)
        self._nothing = LightningModule()

    def run(self, module: LightningModule, loggers: list[Logger], *data: Any) -> None:
        """Train the module, and then let go of it and of its data."""
        self.loggers = loggers
        try:
            self.fit(module, *data)
        except _Interrupted as carrier:
            raise carrier.args[0] from None
        finally:
            module.trainer = None
        self.fit_loop = _FitLoop(self, min_epochs=None, max_epochs=-1)  # it holds every counter
        self.callbacks: list[Callback] = []  # the module may have brought some
        self.loggers, self.optimizers, self.strategy.lr_scheduler_configs = [], [], []
        self.strategy.connect(self._nothing)
        self._data_connector.attach_data(self._nothing)

    def _fit_impl(self, *args: Any, **kwargs: Any) -> None:
        try:
            super()._fit_impl(*args, **kwargs)
        except KeyboardInterrupt as interrupt:
            raise _Interrupted(interrupt) from None


@contextmanager
def _quiet() -> Iterator[None]:
    # Each call adds and removes filters of its own. Saving and restoring the whole state, as
    # `catch_warnings` does, would leave it changed after two threads overlap.
    def silent(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(f"{package}.utilities.rank_zero") for package in _PACKAGES]
    filters: Any = warnings.filters
    filters.insert(0, ignored := ("ignore", None, Warning, re.compile("|".join(_PACKAGES)), 0))
    for logger in loggers:
        logger.addFilter(silent)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(silent)
        if ignored in filters:
            filters.remove(ignored)
