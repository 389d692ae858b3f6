"""`odesim discriminate`: the closed loop, on a rig that odesim drives."""

from odesim.scripts.closed_loop import StoredLoop, make_loop
from odesim.scripts.console import say
from odesim.scripts.job import Job
from odesim.scripts.rigs import prepare_bench


def run(job: Job) -> None:
    bench = prepare_bench(job.config)
    discrimination = make_loop(job.config, blind=bench.virtual)
    with job.folder() as folder:
        stored = folder.count_recordings() if job.resumed else 0
        # The rig opens first, so that a light which a crash left on goes dark before any fit.
        with bench.connect(stored) as rig:
            loop = StoredLoop(discrimination, folder, bench.protocol, bench.cell)
            loop.start()
            while not loop.finished:
                loop.tell(rig.record(loop.ask()))
        say(loop.summary)
