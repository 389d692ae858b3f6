"""An HTTP server in a thread of its own, and the checks that every request passes."""

import asyncio
import hmac
import ipaddress
import json
import logging
import re
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from aiohttp import web

from odesim.errors import InputError, check_number
from odesim.io.strict import strict
from odesim.scripts.console import say

LOOPBACK = "127.0.0.1"
_SHORTEST_TOKEN = 12
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
}
# A request that is not HTTP is answered by aiohttp, and is worth no traceback at the bench.
_SILENT = logging.Logger("odesim.web", logging.CRITICAL)


class Refusal(Exception):
    """A request that is turned away, with its HTTP status and one line: cause, then remedy."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def reply(content: Any, status: int = 200) -> web.Response:
    return web.json_response(text=json.dumps(strict(content), allow_nan=False), status=status)


def check_address(host: str, port: int, token: str | None) -> None:
    check_number("port", port, at_least=0, at_most=65535, whole=True)
    if token is not None and not re.fullmatch(r"[\w.~+/=-]{1,256}", token, re.ASCII):
        raise InputError("The token has unusual characters. Use letters, digits and - _ . only.")
    if not _is_loopback(host) and len(token or "") < _SHORTEST_TOKEN:
        raise InputError(
            f"host={host} lets other computers in, so it needs a token of {_SHORTEST_TOKEN} or "
            "more characters. Set ODESIM_TOKEN, on the server and on the rig."
        )


@contextmanager
def serving(
    routes: Sequence[web.RouteDef],
    host: str = LOOPBACK,
    port: int = 0,
    token: str | None = None,
    timeout_s: float = 30.0,
) -> Iterator[str]:
    """Serve until the block ends, and give the URL. The token guards every route under /v1/."""
    check_address(host, port, token)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        raise InputError(
            f"Cannot listen on {host}, port {port}: {str(error).split(' (while')[0]}. Set another "
            "port, or 0 for any free one."
        ) from error
    application = web.Application(middlewares=[_guard(token)])
    application.add_routes(routes)
    runner = web.AppRunner(
        application,
        access_log=None,
        logger=_SILENT,
        keepalive_timeout=timeout_s,
        shutdown_timeout=1.0,
        auto_decompress=False,
    )
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="odesim web", daemon=True)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(runner.setup(), loop).result()
        asyncio.run_coroutine_threadsafe(web.SockSite(runner, listener).start(), loop).result()
        yield f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
    finally:
        asyncio.run_coroutine_threadsafe(_shut_down(runner), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        listener.close()


async def _shut_down(runner: web.AppRunner) -> None:
    await runner.cleanup()
    # The handlers of refused requests may still be reading them, and Python would complain of it.
    left = asyncio.all_tasks() - {asyncio.current_task()}
    for task in left:
        task.cancel()
    await asyncio.gather(*left, return_exceptions=True)


def _guard(token: str | None) -> Any:
    @web.middleware
    async def guard(request: web.Request, handler: Any) -> web.StreamResponse:
        try:
            _admit(request, token)
            response = await handler(request)
        except web.HTTPException as error:
            wrong = f"There is no {request.method} {request.path[:80]}."
            remedy = "Use GET /v1/ask, POST /v1/tell, POST /v1/stop or GET /v1/status."
            response = _refuse(request, Refusal(error.status, f"{wrong} {remedy}"))
        except Refusal as refusal:
            if request.method == "POST":  # a recording is at stake
                say(f"Refused a request: {refusal}", sys.stderr)
            response = _refuse(request, refusal)
        response.headers.update(_HEADERS)
        return response

    return guard


def _admit(request: web.Request, token: str | None) -> None:
    # Any web page can make a browser on this computer send requests to loopback.
    host = request.headers.get("Host", LOOPBACK)
    foreign = request.headers.get("Origin", f"//{host}").partition("//")[2] != host
    if foreign or (token is None and not _is_loopback(re.sub(r":\d*$", "", host).strip("[]"))):
        raise Refusal(403, "The request is from or for another site. Use the server's own address.")
    if token is not None and request.path.startswith("/v1/"):
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {token}".encode()):
            raise Refusal(401, 'The token is missing or wrong. Send "Authorization: Bearer TOKEN".')


def _refuse(request: web.Request, refusal: Refusal) -> web.Response:
    # MATLAB's webread drops the body of any reply but a success, and with it the remedy.
    status = 200 if request.query.get("always") == "200" else refusal.status
    response = reply({"error": str(refusal), "status": refusal.status}, status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    response.force_close()
    return response


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
