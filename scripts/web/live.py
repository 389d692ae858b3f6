"""The live view: a page that polls for a snapshot of the run, and draws it in the browser."""

import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiohttp import web

from odesim.recording import Array, Recording
from odesim.scripts.report import plots
from odesim.scripts.report.blocks import titled
from odesim.scripts.web.server import reply

_HERE = Path(__file__).parent
_FILES = {
    "/": (_HERE / "live.html", "text/html"),
    "/live.js": (_HERE / "live.js", "text/javascript"),
    "/live.css": (_HERE / "live.css", "text/css"),
    "/page.css": (_HERE.parent / "report" / "page.css", "text/css"),
}
_ROUND_KEYS = ("number", "prediction_rmse", "noise", "compute_s", "recording_s", "health")
_RESULT_KEYS = ("summary", "outcome", "winner", "finished", "cell", "unit", "notes", "rejected")
_POLL_S = 1.0  # as in live.js


class LiveView:
    """The page reads no file, since on Windows a file that is open cannot be replaced."""

    def __init__(self) -> None:
        self._status: dict[str, Any] = {"version": 0, "activity": "Preparing"}
        self._seen, self._seen_at = 0, -math.inf

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/v1/status", self._send), *(web.get(path, _file) for path in _FILES)]

    def doing(self, activity: str) -> None:
        self._update(activity=activity)

    def show(
        self,
        result: Mapping[str, Any],
        recording: Recording | None,
        predictions: Mapping[str, Array],
    ) -> None:
        """Show `result`, as in result.json, with its newest recording."""
        self._update(
            **{key: result[key] for key in _RESULT_KEYS},
            rounds=[{key: one.get(key) for key in _ROUND_KEYS} for one in result["rounds"]],
            colours={name: plots.colour(index) for index, name in enumerate(predictions)},
            newest=None if recording is None else _traces(recording, predictions),
        )

    def close(self) -> None:
        """Give a page that is open the time to fetch how the run ended."""
        self._update(activity="Ended", ended=True)
        while (
            self._seen < self._status["version"] and time.monotonic() < self._seen_at + 2 * _POLL_S
        ):
            time.sleep(0.05)

    def _update(self, **changes: Any) -> None:
        self._status = self._status | changes | {"version": self._status["version"] + 1}

    async def _send(self, request: web.Request) -> web.Response:
        status = self._status
        self._seen, self._seen_at = status["version"], time.monotonic()
        return reply(status)


async def _file(request: web.Request) -> web.Response:
    path, kind = _FILES[request.path]
    return web.Response(body=path.read_bytes(), content_type=kind, charset="utf-8")


def _traces(recording: Recording, predictions: Mapping[str, Array]) -> dict[str, Any]:
    stimulus = recording.stimulus

    def points(values: Array) -> list[list[float]]:
        first = values.reshape(len(values), -1)[:, 0]
        at = plots.thin(first)
        return np.c_[stimulus.time[at], first[at]].tolist()

    return {
        "name": recording.name,
        "input_title": titled(stimulus.channel.name, stimulus.channel.unit),
        "output_title": titled(recording.channel.name, recording.channel.unit),
        "input": points(stimulus.input),
        "output": points(recording.output),
        "predictions": {name: points(trace) for name, trace in predictions.items()},
    }
