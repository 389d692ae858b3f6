"""From the body of a request to a recording. Whatever does not fit is refused, with the remedy."""

import asyncio
import hashlib
import json
from collections.abc import Collection
from dataclasses import replace
from typing import Any
from urllib.parse import unquote_plus

import numpy as np
from aiohttp import web

from odesim.errors import InputError, check_number, suggest
from odesim.hardware.sweeps import RawRecording, average
from odesim.io.units import usual_spelling
from odesim.recording import Array, SignalLabel, Stimulus
from odesim.scripts.web.server import Refusal

TELL_FIELDS = ("round", "output", "unit", "dt_ms", "pre_samples", "rail", "input", "rest_ms")
_LARGEST, _MOST_REPEATS, _LONGEST_UNIT = 1e30, 1000, 16
_LONGEST_REST_MS = 86_400_000  # a day, which no patch outlasts; it catches a time stamp


async def read_message(
    request: web.Request, fields: Collection[str], most_bytes: int, timeout_s: float
) -> dict[str, Any]:
    """The JSON object in the body, less its null fields."""
    large = Refusal(
        413, f"The request is over {most_bytes / 1e6:g} MB. Send fewer digits, or raise max_mb."
    )
    if (request.content_length or 0) > most_bytes:
        raise large
    body = bytearray()
    try:
        async with asyncio.timeout(timeout_s):
            async for part in request.content.iter_any():
                body += part
                if len(body) > most_bytes:
                    raise large
    except TimeoutError:
        raise Refusal(
            408, f"The request was not whole after {timeout_s:g} s. Send it again."
        ) from None
    except (OSError, web.RequestPayloadError):
        raise Refusal(400, "The request was cut short. Send it again.") from None
    try:
        text = body.decode("utf-8-sig")
        # Octave's webwrite can send only forms.
        message = json.loads((unquote_plus(text[5:]) if text.startswith("json=") else text) or "{}")
    except (ValueError, RecursionError) as error:
        raise Refusal(
            400, f"The body is not JSON ({str(error)[:100]}). Send one whole object, in UTF-8."
        ) from None
    if not isinstance(message, dict):
        raise Refusal(400, f"The body is no JSON object. Send one with: {', '.join(fields)}.")
    for name in message:
        if name not in fields:
            raise Refusal(400, f"There is no field {name[:40]!r}. {suggest(name, fields)}")
    return {name: value for name, value in message.items() if value is not None}


def number_of(message: dict[str, Any], name: str, default: Any = None, **limits: Any) -> Any:
    value = message.get(name, default)
    shown = value if value is None or isinstance(value, int | float) else str(value)[:40]
    try:
        check_number(name, shown, **limits)
    except InputError as error:
        raise Refusal(400, str(error)) from None
    return value


def table_of(message: dict[str, Any], name: str) -> Array:
    """A list of numbers, or a list of such lists, as (rows, samples)."""
    value = message.get(name)
    nested = isinstance(value, list) and value and isinstance(value[0], list)
    rows: Any = value if nested else [value]
    form = "Send a list of numbers, or one such list for each repeat, all of one length."
    if len(rows) > _MOST_REPEATS:
        raise Refusal(400, f"{name} has over {_MOST_REPEATS} rows: is it transposed? {form}")
    for row in rows:
        if not isinstance(row, list) or not row or len(row) != len(rows[0]):
            raise Refusal(400, f"{name} is missing, empty or ragged. {form}")
        if not set(map(type, row)) <= {int, float} or not all(abs(x) < _LARGEST for x in row):
            raise Refusal(400, f"{name} holds something that is no finite number. {form}")
    return np.array(rows, dtype=np.float64)


def digest(sweeps: Array) -> str:
    return hashlib.sha256(repr(sweeps.shape).encode() + sweeps.tobytes()).hexdigest()


def recording_of(
    message: dict[str, Any],
    sweeps: Array,
    stimulus: Stimulus,
    first_unit: str | None,
    subtract_baseline: bool,
    gap_ms: float,
) -> RawRecording:
    """The answer to `stimulus`. `first_unit` is that of the run's first recording, if any.

    `gap_ms` is the protocol's gap. It also stands for a rest that the rig does not state, since
    the server's clock says nothing of when a sweep was played.
    """
    before = number_of(message, "pre_samples", 0, at_least=0, whole=True)
    if sweeps.shape[1] != before + len(stimulus):
        raise Refusal(
            400,
            f"output has {sweeps.shape[1]} samples in a repeat, but the stimulus has "
            f"{len(stimulus)} and pre_samples is {before}. Send one row for each repeat, with one "
            "number for each of those samples.",
        )
    dt = number_of(message, "dt_ms", stimulus.dt, at_least=stimulus.dt / 2, at_most=stimulus.dt * 2)
    played = table_of(message, "input") if "input" in message else stimulus.input[None]
    if played.shape != (1, len(stimulus)):
        raise Refusal(400, f"input is no list of {len(stimulus)} numbers. Send what was played.")
    unit = message.get("unit") or first_unit or ""
    if not isinstance(unit, str) or len(unit) > _LONGEST_UNIT or not unit.isprintable():
        raise Refusal(400, 'unit is not a short text. Send one such as "pA".')
    unit = usual_spelling(unit)
    if first_unit is not None and unit != first_unit:
        raise Refusal(400, f'unit is "{unit}", but round 1 had "{first_unit}". Keep to that one.')
    return average(
        replace(stimulus, input=played[0], dt=float(dt)),
        sweeps,
        SignalLabel("output", unit),
        subtract_baseline=subtract_baseline,
        rail=number_of(message, "rail", above=0) if "rail" in message else None,
        rest_ms=float(number_of(message, "rest_ms", gap_ms, at_least=0, at_most=_LONGEST_REST_MS)),
        gap_ms=gap_ms,
    )
