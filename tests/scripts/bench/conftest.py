import queue
import re
import shutil
import subprocess
import threading
from concurrent.futures import Future
from contextlib import contextmanager, suppress

import pytest

from odesim import InputError
from odesim.hardware import Client
from odesim.scripts.cli import main
from odesim.scripts.tasks.serve import task as serve

# Small, so that a round takes a fraction of a second.
SMALL = ("pair=3v4", "stimulus.dt_ms=0.5", "fit.starts=16", "design.starts=4", "seed=1")


@pytest.fixture(scope="session")
def small():
    return SMALL


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Runs `odesim serve` in a thread, and gives its URL and the future of its exit status."""
    for name in ("http_proxy", "HTTP_PROXY", "ODESIM_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("odesim.scripts.web.exchange._LAST_RETRY_S", 0.1)
    monkeypatch.setattr("odesim.scripts.web.live._POLL_S", 0.0)
    lines = queue.Queue()
    monkeypatch.setattr(serve, "say", lines.put)

    @contextmanager
    def start(*keys, token=None):
        words = ["serve", *SMALL, "fit.blind=true", "port=0", f"out={tmp_path / 'run'}", *keys]
        words += [f"token={token}"] if token else []
        status = Future()

        def work():
            try:
                status.set_result(main(words))
            except BaseException as error:
                status.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        while not (found := re.match("Serving on (.+)", lines.get(timeout=60))):
            pass
        try:
            yield found[1], status
        finally:
            if not status.done():
                with suppress(InputError):
                    client = Client(found[1], token, patience_s=0)
                    client.stop()
                    client.ask()
            status.result(timeout=120)

    return start


@pytest.fixture
def browse(tmp_path):
    """The page at a URL, as Chromium has it once its scripts have run."""

    def browse(url):
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
        more = ["--no-proxy-server", "--virtual-time-budget=900", f"--user-data-dir={tmp_path}/web"]
        command = [program, *flags.split(), *more, url]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()

    return browse
