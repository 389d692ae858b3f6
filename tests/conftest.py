import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

SHARED_DATA = Path(__file__).parent.parent.parent / "shared" / "data"
ABSENT = [part for part in ("octave", "chromium") if not shutil.which(part)]
ABSENT += [] if find_spec("cyipopt") else ["ipopt"]

settings.register_profile("odesim", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("odesim")

# Workers already fill the cores, and no test may reach the network.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real public recordings, which lies beside the project where it exists."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real recordings are absent")
    return SHARED_DATA


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test that fails for want of an optional part skips instead, except in CI."""
    report = yield
    if os.environ.get("CI"):
        if report.skipped and "real recordings" not in str(report.longrepr):
            report.outcome, report.longrepr = "failed", f"No test may skip: {report.longrepr}"
    elif report.failed:
        for part in (part for part in ABSENT if part in report.longreprtext.lower()):
            report.outcome, report.longrepr = "skipped", (str(item.path), 0, f"needs {part}")
    return report
