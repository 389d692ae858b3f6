import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import settings

SHARED_DATA = Path(__file__).parent.parent.parent / "shared" / "data"
# What `@pytest.mark.needs(...)` may name, and how to find each.
TOOLS = {
    "ipopt": find_spec("cyipopt"),
    "octave": shutil.which("octave-cli"),
    "chromium": shutil.which("chromium") or shutil.which("chromium-browser"),
    "compiler": find_spec("neuron") and shutil.which("c++"),  # NEURON has no wheel for Windows
}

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


def pytest_configure(config):
    config.addinivalue_line("markers", f"needs(tool): one of {', '.join(TOOLS)}")


def pytest_runtest_setup(item):
    for tool in (mark.args[0] for mark in item.iter_markers("needs")):
        if not TOOLS[tool]:
            pytest.skip(f"needs {tool}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so there a skip is a failure."""
    report = yield
    if os.environ.get("CI") and report.skipped and "real recordings" not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"No test may skip: {report.longrepr}"
    return report


@pytest.fixture(params=[4, 8])
def lanes(request, monkeypatch):
    """Hand-written kernels get each width in turn. LLVM splits vectors that the processor lacks."""
    monkeypatch.setattr("odesim.compiler.machine.lane_count", lambda: request.param)
    return request.param
