"""`tracking=wandb`: a copy of the run in Weights & Biases, which the experiment never waits for."""

import os
import queue
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from odesim.errors import check_choice
from odesim.io.strict import strict
from odesim.scripts.console import say
from odesim.scripts.store.run_folder import RunFolder

# How long a job that has finished waits for wandb.
PATIENCE_S = 120.0
# These train each model about once. A closed loop's hundreds of inner fits would bury its rounds.
_TASKS_WITH_CURVES = ("fit", "design", "forecast")

# A result.json, or one step of a training: its numbers by name, and its count.
_News = dict[str, Any] | tuple[dict[str, float], int]


def check_tracking(config: Mapping[str, Any]) -> None:
    if config.get("tracking"):
        check_choice("tracking.mode", config["tracking"]["mode"], ("offline", "online"))


@contextmanager
def tracked_folder(task: str, config: dict[str, Any]) -> Iterator[RunFolder]:
    """The run folder of this config. If that asks for tracking, each result.json is logged,
    and in some tasks each training's loss."""
    if not config.get("tracking"):
        yield RunFolder(config["out"])
        return
    folder, failed = _TrackedFolder(task, config), True
    try:
        with _curves_to(folder) if task in _TASKS_WITH_CURVES else nullcontext():
            yield folder
        failed = False
    finally:
        folder.finish(failed)


def _curves_to(folder: "_TrackedFolder") -> AbstractContextManager[None]:
    # Only here, since they load torch, which help and mistakes should not wait for.
    from odesim.fitting.training import logging_to
    from odesim.scripts.tracking.curves import CurveLogger

    return logging_to(CurveLogger(folder.add_step))


class _TrackedFolder(RunFolder):
    """Tracking has its own thread, and starts with the first news, once the folder has begun."""

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        super().__init__(config["out"])
        self._task, self._config = task, config
        # Last of all comes whether the job failed.
        self._news: queue.SimpleQueue[_News | bool] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._track, name="wandb", daemon=True)

    def write_json(self, content: Mapping[str, Any], name: str = "result.json") -> None:
        super().write_json(content, name)
        if name == "result.json":
            self._send(strict(content))

    def add_step(self, numbers: Mapping[str, float], step: int) -> None:
        """Log one step of a training."""
        self._send((dict(numbers), step))

    def _send(self, news: _News) -> None:
        if self._thread.ident is None:
            self.file("wandb")
            self._thread.start()
        if self._thread.is_alive():
            self._news.put(news)

    def finish(self, failed: bool) -> None:
        if self._thread.is_alive():
            self._news.put(failed)
            self._thread.join(PATIENCE_S)
        if self._thread.is_alive():
            _note(f"it has not finished within {PATIENCE_S:g} s")

    def _track(self) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        # Tables wait here for their upload, so an offline run can be synced from its folder.
        staging = "WANDB_DATA_DIR" not in os.environ
        if staging:
            os.environ["WANDB_DATA_DIR"] = str(Path(self.path, "wandb").absolute())
        dashboard = None
        try:
            from odesim.scripts.tracking.dashboard import Dashboard

            dashboard = Dashboard(RunFolder(self.path), self._task, self._config)
            while not isinstance(news := self._news.get(), bool):
                if isinstance(news, dict):
                    dashboard.update(news)
                else:
                    dashboard.add_step(*news)
            dashboard.add_pictures()
            dashboard.close(failed=news)
        except Exception as error:
            missing = isinstance(error, ImportError) and error.name == "wandb"
            _note('it needs "pip install wandb"' if missing else str(error) or repr(error))
            with suppress(Exception):
                if dashboard:
                    dashboard.close(failed=True)
        finally:
            if staging:
                os.environ.pop("WANDB_DATA_DIR", None)


def _note(cause: str) -> None:
    cause = " ".join(cause.split())[:300].rstrip(".")
    say(f"Note: tracking in wandb stopped ({cause}). The run folder lacks nothing.", sys.stderr)
