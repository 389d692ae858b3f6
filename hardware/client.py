"""A client for `odesim serve`, for rigs that are driven from Python. It does not import torch."""

import http.client
import json
import os
import time
import urllib.error
import urllib.request
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odesim.errors import InputError
from odesim.hardware.rig import Repetition, RigError
from odesim.recording import Stimulus

_REPLY_S = 60.0  # above the time that the server holds a request


class Client:
    """`ask()` for a stimulus and `tell()` its response, until `ask()` gives None.

    A request that fails on the way is sent again for `patience_s`, which is long enough to resume
    a server that crashed. The token defaults to the environment's ODESIM_TOKEN.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8765",
        token: str | None = None,
        *,
        patience_s: float = 120.0,
    ) -> None:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"{url} is no address of a server. Give one such as http://host:8765.")
        self.url, self.patience_s = url.rstrip("/"), patience_s
        #: The repeats and dark gap that the server asks for, once `ask` has given a stimulus.
        self.protocol = Repetition()
        #: `outcome`, `winner`, `ranking` and `summary`, once `ask` has given None.
        self.verdict: dict[str, Any] | None = None
        self._token = token or os.environ.get("ODESIM_TOKEN")
        self._round: int | None = None
        # A proxy would not find a server on the bench, and would see the token.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(self) -> Stimulus | None:
        """Wait for the next stimulus. None means that the run has ended."""
        while (reply := self._request("ask"))["state"] == "computing":
            pass  # the server holds each request for a while
        if reply["state"] == "finished":
            self.verdict = reply["verdict"]
            return None
        self._round = reply["round"]
        self.protocol = Repetition(reply["repeats"], reply["dark_gap_ms"])
        return Stimulus(np.array(reply["input"]), reply["dt_ms"])

    def tell(
        self,
        output: ArrayLike,
        *,
        unit: str = "",
        dt_ms: float | None = None,
        pre_samples: int = 0,
        rail: float | None = None,
        rest_ms: float | None = None,
    ) -> None:
        """Send one sweep, or (repeats, samples). It returns once the server has them on disk.

        Args:
            output: The sweeps as they were acquired.
            unit: Their unit, such as "pA".
            dt_ms: The real sample step, if the card could not make the one asked for.
            pre_samples: How many samples at rest each sweep has before the stimulus.
            rail: The size at which the input clips.
            rest_ms: The time at rest from the end of the last stimulus to the start of this
                one's first repeat. None is the protocol's dark gap.

        Raises:
            InputError: If the server refuses the recording.
            RigError: If the server does not answer.
        """
        if self._round is None:
            raise InputError("There is no stimulus to answer. Call ask() first.")
        sweeps = np.asarray(output, dtype=np.float64).tolist()
        about = {"unit": unit, "dt_ms": dt_ms, "pre_samples": pre_samples, "rail": rail}
        if rest_ms is not None:  # an older server refuses the field, even if it is null
            about["rest_ms"] = rest_ms
        self._request("tell", {"round": self._round, "output": sweeps, **about})

    def stop(self, reason: str = "The rig stopped the run") -> None:
        """End the run with the recordings so far. `ask` then gives None, and sets `verdict`."""
        self._request("stop", {"reason": reason})

    def _request(self, route: str, content: dict[str, Any] | None = None) -> dict[str, Any]:
        headers = {"Content-Type": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        body = None if content is None else json.dumps(content, default=_plain).encode()
        request = urllib.request.Request(f"{self.url}/v1/{route}", body, headers)
        deadline = time.monotonic() + self.patience_s
        while True:
            try:
                with self._opener.open(request, timeout=_REPLY_S) as response:
                    return json.load(response)
            except urllib.error.HTTPError as refusal:
                cause = _reason(refusal)
                if refusal.code < 500 and refusal.code != 408:
                    raise InputError(cause) from None
            except (OSError, http.client.HTTPException, ValueError) as error:
                cause = str(getattr(error, "reason", error))
            if time.monotonic() >= deadline:
                raise RigError(
                    f'{self.url} does not answer ({cause}). Start "odesim serve" there, with '
                    "resume=true if it had begun, and call again."
                )
            time.sleep(0.25)


def _plain(number: np.generic) -> object:
    """A rig's script often has its settings as NumPy's numbers."""
    return number.item()


def _reason(refusal: urllib.error.HTTPError) -> str:
    with refusal:
        try:
            return str(json.load(refusal)["error"])
        except (OSError, ValueError, KeyError, TypeError):
            return f'The server answered {refusal.code}. Check that it is "odesim serve".'
