"""`odesim discriminate`: the closed loop, on a rig that odesim drives."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from odesim.errors import check_number
from odesim.hardware.health import HealthLimits
from odesim.hardware.light import DoseLimitError
from odesim.hardware.rig import Rig
from odesim.hardware.signals import interruptible
from odesim.scripts.cli.job import Job
from odesim.scripts.console import say
from odesim.scripts.rigs import Bench, prepare_bench
from odesim.scripts.settings import loop_settings
from odesim.scripts.store.run_folder import RunFolder
from odesim.scripts.store.storage import resumable

if TYPE_CHECKING:
    from odesim.scripts.web.live import LiveView


def run(job: Job) -> None:
    loop_settings(job.config)
    limits = HealthLimits(**job.config["health"])
    check_number("live_port", job.config["live_port"], at_least=0, at_most=65535)
    bench = prepare_bench(job.config)
    with interruptible(), job.folder() as folder, resumable(folder):
        stored = folder.count_recordings() if job.resumed else 0
        # The rig opens first, so that a light which a crash left on does not wait for torch.
        with bench.connect(stored) as rig, bench.keep(folder), _live_view(job.config) as view:
            say(_experiment(job.config, bench, rig, folder, limits, view))


def _experiment(
    config: Mapping[str, Any],
    bench: Bench,
    rig: Rig,
    folder: RunFolder,
    limits: HealthLimits,
    view: "LiveView | None",
) -> str:
    from odesim.scripts.loops.stored import StoredLoop, make_loop

    discrimination = make_loop(config, blind=bench.virtual)
    watcher = view.show if view else None
    loop = StoredLoop(discrimination, folder, bench.protocol, bench.cell, limits, watcher)
    loop.start()
    while not loop.finished:
        stimulus = loop.ask()
        if view:
            view.doing(f"Round {loop.number}")
        try:
            recording = rig.record(stimulus)
        except DoseLimitError as limit:
            if not loop.rounds:
                raise
            loop.stop(str(limit))
        else:
            loop.tell(recording)
    return loop.summary


@contextmanager
def _live_view(config: Mapping[str, Any]) -> Iterator["LiveView | None"]:
    if not (config["hardware"]["rig"] != "virtual" if config["live"] is None else config["live"]):
        yield None
        return
    from odesim.scripts.web.live import LiveView
    from odesim.scripts.web.server import serving

    view = LiveView()
    with serving(view.routes(), port=config["live_port"]) as url:
        say(f"Live view: {url}/")
        try:
            yield view
        finally:
            view.close()
