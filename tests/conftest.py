import os
from pathlib import Path

import pytest
from hypothesis import settings

SHARED_DATA = Path(__file__).parent.parent.parent / "shared" / "data"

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
def pytest_runtest_makereport():
    """In CI, a test may skip only for want of the real recordings."""
    report = yield
    if report.skipped and os.environ.get("CI") and "real recordings" not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"No test may skip in CI: {report.longrepr}"
    return report
