"""`odesim serve`: the closed loop, for a rig that asks and tells over HTTP."""

import os
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from odesim import hardware
from odesim.errors import check_number
from odesim.hardware.health import HealthLimits
from odesim.hardware.signals import interruptible
from odesim.hardware.sweeps import RawRecording
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.rigs import make_protocol
from odesim.scripts.settings import loop_settings
from odesim.scripts.store import storage
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.web.exchange import Exchange
from odesim.scripts.web.live import LiveView
from odesim.scripts.web.server import serving


def run(job: Job) -> None:
    config = job.config
    token = config["token"] or os.environ.get("ODESIM_TOKEN") or None
    for stored in (config, job.resumed or {}):  # run folders and reports get passed around
        stored["token"] = None
    loop_settings(config)
    check_number("linger_s", config["linger_s"], at_least=0)
    limits, view = HealthLimits(**config["health"]), LiveView()
    subtract = config["hardware"]["subtract_baseline"]
    exchange = Exchange(make_protocol(config), subtract, config["max_mb"], config["timeout_s"])
    routes = [*exchange.routes(), *view.routes()]
    with (
        interruptible(),
        serving(routes, config["host"], config["port"], token, config["timeout_s"]) as url,
        closing(view),
        closing(exchange),
    ):
        with job.folder() as folder, storage.resumable(folder):
            say(f"Serving on {url}")
            say(f"Live view: {url}/{'#TOKEN' * bool(token)}")
            say(f"MATLAB client: {Path(hardware.__file__).parent / 'matlab'}")
            result = _experiment(config, folder, limits, exchange, view)
        view.doing("Finished")
        exchange.finish(result, config["linger_s"])


def _experiment(
    config: Mapping[str, Any],
    folder: RunFolder,
    limits: HealthLimits,
    exchange: Exchange,
    view: LiveView,
) -> dict[str, Any]:
    # A port that is taken, or a missing token, should not wait for torch.
    from odesim.scripts.loops.stored import StoredLoop, make_loop

    discrimination = make_loop(config, blind=False)
    loop = StoredLoop(
        discrimination, folder, exchange.protocol, "on a remote rig", limits, view.show
    )
    loop.start()
    for number in range(1, loop.number):
        if isinstance(recording := folder.read_recording(number), RawRecording):
            exchange.stored(number, recording)
    while not loop.finished:
        stimulus = storage.offered(folder, loop.number, loop.ask())
        view.doing(f"Round {loop.number}")
        say(f"Waiting for the rig's recording {loop.number}.")
        answer = exchange.answer_to(loop.number, stimulus)
        if isinstance(answer, str):
            loop.stop(answer)
        else:
            loop.tell(answer, stored=partial(exchange.stored, loop.number, answer))
    say(loop.summary)
    return loop.result()
