"""The Lightning logger through which loss curves reach the tracking thread."""

from collections.abc import Callable, Mapping
from typing import Any

from pytorch_lightning.loggers import Logger


class CurveLogger(Logger):
    """Hands each step's numbers to `send`. Lightning's WandbLogger would make the training wait."""

    def __init__(self, send: Callable[[Mapping[str, float], int], None]) -> None:
        super().__init__()
        self._send = send

    @property
    def name(self) -> str:
        return "odesim"

    @property
    def version(self) -> int:
        return 0

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._send(metrics, step or 0)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run's config holds them already."""
