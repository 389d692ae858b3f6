"""Hydra's launchers, kept from oversubscribing the cores and from giving up on other jobs."""

import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.types import RunMode
from omegaconf import DictConfig

from odesim.errors import InputError, check_choice, check_number
from odesim.portable import mend_joblib
from odesim.scripts.cli import literals
from odesim.scripts.cli.config import Arguments, Composer
from odesim.scripts.cli.cores import count_cores, threads_for_children
from odesim.scripts.cli.hydra_internals import launcher_context
from odesim.scripts.console import say

# Hydra keeps no logs, folders or copies of the config: each job has its own run folder.
_QUIET = [
    "hydra/hydra_logging=none",
    "hydra/job_logging=none",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra.sweep.subdir=.",
]


def check_installed(arguments: Arguments) -> None:
    """Before anything is composed, since Hydra would only say that it has no such option."""
    name = arguments.get("hydra/launcher", "basic")
    if name.startswith("submitit") and not find_spec("submitit"):
        raise InputError('submitit is missing. Run "pip install hydra-submitit-launcher".')
    if name == "submitit_slurm" and not shutil.which("sbatch"):
        raise InputError(
            "There is no sbatch. On a machine without Slurm, use hydra/launcher=joblib."
        )


class Launcher:
    """Calls `work(number)` for jobs by their numbers, wherever `hydra/launcher=` says."""

    def __init__(
        self, composer: Composer, arguments: Arguments, out: Path, work: Callable[[int], None]
    ) -> None:
        own = {key: text for key, text in arguments.items() if key.startswith(("hydra.", "hydra/"))}
        self.name = own.get("hydra/launcher", "basic")
        if typed := [key.split(".")[2] for key in own if key.startswith("hydra.launcher.")]:
            known = composer.load([f"hydra/launcher={self.name}"], RunMode.MULTIRUN).hydra.launcher
            for key in typed:
                check_choice(f"key of the launcher {self.name}", key, known)
        if self.name.startswith("submitit") and "%" in str(out.absolute()):
            raise InputError("Slurm reads % in a path as a pattern. Set an out= without one.")
        place = f"hydra.sweep.dir='{literals.encode(str(out.absolute()))}'"
        self.config = composer.load(
            [*_QUIET, *composer.overrides(own, {}), place], RunMode.MULTIRUN
        )
        self.out, self._work = out, work
        self._context = launcher_context(composer.loader, self.config)
        settings, cores = self.config.hydra.launcher, count_cores()
        #: How many jobs run at once on this machine. None if they run elsewhere.
        self.workers: int | None = 1 if self.name == "basic" else None
        self._threads = settings.get("cpus_per_task")
        if self._threads is not None:
            check_number("hydra.launcher.cpus_per_task", self._threads, at_least=1, whole=True)
        if self.name == "submitit_local":
            self.workers = max(1, cores // (self._threads or 1))
        if self.name == "joblib":
            if (asked := settings.n_jobs) == 0:
                raise InputError(
                    "hydra.launcher.n_jobs is 0. Set it to 1 or more, or leave it out."
                )
            if asked > cores:
                say(f"Note: there are {cores} cores, so {cores} jobs run at once.", sys.stderr)
            self.workers = min(asked, cores) if asked > 0 else max(1, cores + 1 + asked)

    def launch(self, numbers: Sequence[int]) -> None:
        """Returns once none of these jobs runs any more, whether or not each got to its end."""
        if self.name == "joblib":
            mend_joblib()
            workers = min(self.workers or 1, len(numbers))
            # With one worker joblib would use this process, which a dying job would take along.
            self.config.hydra.launcher.n_jobs = max(workers, min(2, self.workers or 1))
            self.config.hydra.launcher.batch_size = "1"
            with threads_for_children(count_cores() // workers), suppress(BrokenExecutor):
                self._launch(numbers)
        elif self.name.startswith("submitit"):
            # The local executor starts all that it is given at once, so it gets them in waves.
            size = self.workers or len(numbers)
            for first in range(0, len(numbers), size):
                wave = numbers[first : first + size]
                with threads_for_children(self._threads or 1), self._submitted(wave):
                    self._launch(wave)
        else:
            self._launch(numbers)

    def _launch(self, numbers: Sequence[int]) -> None:
        work = _Numbered(self._work)
        launcher = Plugins.instance().instantiate_launcher(self._context, work, self.config)
        for job in launcher.launch([[f"++job_number={n}"] for n in numbers], initial_job_idx=0):
            _ = job.return_value  # raises what the job raised

    @contextmanager
    def _submitted(self, numbers: Sequence[int]) -> Iterator[None]:
        """Hydra stops waiting at the first job that dies, and keeps the others' handles to itself.
        So they are noted as they are submitted."""
        import submitit
        from submitit.core.utils import FailedJobError, UncompletedJobError

        jobs: list[Any] = []
        executor: Any = submitit.AutoExecutor
        submit = executor.map_array

        def noting(*arguments: Any) -> list[Any]:
            jobs.extend(submit(*arguments))
            say(f"Submitted {len(jobs)} jobs, from {jobs[0].job_id} on.")
            return jobs

        executor.map_array = noting
        try:
            try:
                yield
            except (RuntimeError, OSError) as error:
                if not jobs:
                    cause = str(error).strip().partition("\n")[0].rstrip(".")
                    raise InputError(
                        f"No job could be submitted ({cause}). Check hydra.launcher.*."
                    ) from error
                if not isinstance(error, FailedJobError | UncompletedJobError):
                    raise
            for job in jobs:
                job.wait()
        except KeyboardInterrupt:
            for job in jobs:
                job.cancel(check=False)
            raise
        finally:
            executor.map_array = submit
            for number, job in zip(numbers, jobs, strict=False):
                log = "".join(text for text in (job.stdout(), job.stderr()) if text)
                (self.out / f"{number}.log").write_text(log, encoding="utf-8")
            shutil.rmtree(self.out / ".submitit", ignore_errors=True)  # it holds pickles


class _Numbered:
    """The task function that Hydra calls in a worker."""

    def __init__(self, work: Callable[[int], None]) -> None:
        self.work = work

    def __call__(self, config: DictConfig) -> None:
        self.work(config.job_number)
