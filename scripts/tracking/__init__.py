"""`tracking=wandb`: a copy of the run in Weights & Biases, which the experiment never waits for."""

import os
import queue
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from odesim.errors import check_choice
from odesim.io.strict import strict
from odesim.scripts.console import say
from odesim.scripts.store.run_folder import RunFolder

# How long a job that has finished waits for wandb.
PATIENCE_S = 120.0


def check_tracking(config: Mapping[str, Any]) -> None:
    if config.get("tracking"):
        check_choice("tracking.mode", config["tracking"]["mode"], ("offline", "online"))


@contextmanager
def tracked_folder(task: str, config: dict[str, Any]) -> Iterator[RunFolder]:
    """The run folder of this config. If that asks for tracking, each result.json is logged."""
    if not config.get("tracking"):
        yield RunFolder(config["out"])
        return
    folder, failed = _TrackedFolder(task, config), True
    try:
        yield folder
        failed = False
    finally:
        folder.finish(failed)


class _TrackedFolder(RunFolder):
    """Tracking has its own thread, and starts with the first result, once the folder has begun."""

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        super().__init__(config["out"])
        self._task, self._config = task, config
        # Results, and last of all whether the job failed.
        self._news: queue.SimpleQueue[dict[str, Any] | bool] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._track, name="wandb", daemon=True)

    def write_json(self, content: Mapping[str, Any], name: str = "result.json") -> None:
        super().write_json(content, name)
        if name == "result.json":
            if self._thread.ident is None:
                self.file("wandb")
                self._thread.start()
            if self._thread.is_alive():
                self._news.put(strict(content))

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
            while isinstance(news := self._news.get(), dict):
                dashboard.update(news)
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
