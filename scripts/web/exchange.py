"""Ask and tell over HTTP: the hand-over between the server's thread and the loop's."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

from aiohttp import web

from odesim.errors import check_number
from odesim.hardware.rig import Repetition
from odesim.hardware.sweeps import RawRecording
from odesim.recording import Stimulus
from odesim.scripts.web import messages
from odesim.scripts.web.server import Refusal, reply

_HOLD_S = 4.0  # below the 5 s after which MATLAB's webread gives up by default
_POLL_S = 0.02
_LAST_RETRY_S = 1.0


@dataclass
class Exchange:
    """The loop's thread calls the plain methods, and the server's thread runs the handlers."""

    protocol: Repetition
    subtract_baseline: bool
    max_mb: float
    timeout_s: float

    def __post_init__(self) -> None:
        check_number("max_mb", self.max_mb, above=0, at_most=2000)
        check_number("timeout_s", self.timeout_s, above=0, at_most=3600)
        self._inbox: queue.Queue[RawRecording | str] = queue.Queue()
        self._taken: dict[int, str] = {}  # the digest of each round that has arrived
        self._stored = 0
        self._unit: str | None = None
        self._offer: tuple[int, Stimulus] | None = None
        self._verdict: dict[str, Any] | None = None
        self._ready = self._stopping = self._closed = False
        self._fetched = threading.Event()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/v1/ask", self._ask),
            web.post("/v1/tell", self._tell),
            web.post("/v1/stop", self._stop),
        ]

    def stored(self, number: int, recording: RawRecording) -> None:
        """This round is on disk, so its request may be answered."""
        self._taken[number] = messages.digest(recording.sweeps)
        self._unit, self._stored = recording.channel.unit, number

    def answer_to(self, number: int, stimulus: Stimulus) -> RawRecording | str:
        """Offer a stimulus, and wait for its recording or for a reason to stop."""
        self._offer, self._ready = (number, stimulus), True
        while True:
            with suppress(queue.Empty):
                return self._inbox.get(timeout=0.2)  # on Windows, Ctrl-C cannot end a longer wait

    def finish(self, result: dict[str, Any], linger_s: float) -> None:
        """Give out the verdict, until a rig has fetched it."""
        self._verdict = {key: result[key] for key in ("outcome", "winner", "ranking", "summary")}
        self._offer, self._ready = None, True
        deadline = time.monotonic() + linger_s
        while time.monotonic() < deadline:
            if self._fetched.wait(0.2):
                return time.sleep(_LAST_RETRY_S)

    def close(self) -> None:
        self._closed = True

    def _waiting(self) -> tuple[int, Stimulus] | None:
        offer = self._offer
        return offer if offer and offer[0] not in self._taken and not self._stopping else None

    async def _until(self, condition: Callable[[], object]) -> bool:
        deadline = time.monotonic() + _HOLD_S
        while not condition():
            if self._closed:
                raise Refusal(503, "The server is ending. Resume it, and send the request again.")
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(_POLL_S)
        return True

    async def _read(self, request: web.Request, *fields: str) -> dict[str, Any]:
        return await messages.read_message(request, fields, int(self.max_mb * 1e6), self.timeout_s)

    async def _ask(self, _: web.Request) -> web.Response:
        await self._until(lambda: self._verdict or self._waiting())
        if self._verdict:
            self._fetched.set()
            return reply({"state": "finished", "verdict": self._verdict})
        if not (offer := self._waiting()):
            return reply({"state": "computing"})
        number, stimulus = offer
        about = {"state": "ready", "round": number, **asdict(self.protocol), "dt_ms": stimulus.dt}
        return reply(about | {"input": stimulus.input})

    async def _tell(self, request: web.Request) -> web.Response:
        message = await self._read(request, *messages.TELL_FIELDS)
        number = messages.number_of(message, "round", at_least=1, at_most=10**9, whole=True)
        sweeps = messages.table_of(message, "output")
        if not await self._until(lambda: self._ready):
            raise Refusal(503, "The server is still starting. Send the request again.")
        digest, duplicate = messages.digest(sweeps), number in self._taken
        if duplicate and self._taken[number] != digest:
            raise Refusal(409, f"Round {number} has another recording. Ask for the next stimulus.")
        if not duplicate:
            if self._verdict or self._stopping:
                raise Refusal(409, "The run has ended. Ask for its verdict.")
            if not (offer := self._waiting()) or offer[0] != number:
                due = max(self._taken, default=0) + 1
                raise Refusal(
                    409,
                    f"Round {number} has not been handed out; round {due} is next. Ask for its "
                    "stimulus first.",
                )
            recording = messages.recording_of(
                message,
                sweeps,
                offer[1],
                self._unit,
                self.subtract_baseline,
                self.protocol.dark_gap_ms,
            )
            self._taken[number] = digest
            self._inbox.put(recording)
        if not await self._until(lambda: self._stored >= number):
            raise Refusal(503, f"Round {number} is not on disk yet. Send it again.")
        return reply({"stored": number, "duplicate": duplicate})

    async def _stop(self, request: web.Request) -> web.Response:
        reason = (await self._read(request, "reason")).get("reason") or "The rig stopped the run"
        if not isinstance(reason, str) or len(reason) > 200 or not reason.isprintable():
            raise Refusal(400, "reason is not a line of text. Send up to 200 characters.")
        if not self._stopping:
            self._stopping = True
            self._inbox.put(reason)
        return reply({"stopping": True})
