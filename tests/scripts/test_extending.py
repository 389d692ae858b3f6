"""Another package adds a model, a rig and a task, and plain Hydra composes the configs."""

import shutil
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
from hydra.core.config_store import ConfigStore
from hydra.errors import ConfigCompositionException
from omegaconf import OmegaConf

from odesim import plugins
from odesim.scripts.cli.config import Composer
from odesim.scripts.cli.keys import task_names

EXAMPLE = Path(__file__).parents[2] / "examples" / "my_lab"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    shutil.copytree(EXAMPLE, folder / "source")
    options = "--quiet --no-deps --no-index --no-build-isolation --disable-pip-version-check"
    install = [sys.executable, "-m", "pip", "install", *options.split(), "--target", "site"]
    subprocess.run([*install, "./source"], cwd=folder, check=True, capture_output=True)
    return folder / "site"


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    plugins.installed.cache_clear()
    yield
    plugins.installed.cache_clear()
    ConfigStore.instance().repo["hardware"].pop("pretend.yaml", None)
    forget_the_package()


def forget_the_package():
    for name in [name for name in sys.modules if name.startswith("my_lab")]:
        del sys.modules[name]


def test_a_loop_runs_with_an_installed_model_and_rig(installed, odesim, read_result):
    code = "candidates=[two_state,opsin3]", "hardware=pretend"
    quick = "fit.starts=4", "fit.artefacts=none", "design.criterion=separation", "live=false"
    odesim.succeeds("discriminate", *code, *quick, "hardware.noise_na=0.002", "rounds=1", "out=run")
    forget_the_package()
    resume = "discriminate", "out=run", "resume=true", "rounds=2"
    assert f'add "{code[0]}"' in odesim.refuses(*resume)
    assert f'add "{code[1]}"' in odesim.refuses(*resume, code[0])
    assert "pretend" in odesim.succeeds("discriminate", "--help")
    assert "my_lab" not in sys.modules
    odesim.succeeds(*resume, *code)
    found = read_result(Path("run"))["candidates"]["two_state"]["parameters"]
    assert found == pytest.approx({"k_open": 0.2, "k_close": 0.1, "g": -2}, rel=0.01)


def test_an_installed_rigs_keys_have_help_and_types(installed, odesim):
    assert "each sweep's noise" in odesim.succeeds("discriminate", "hardware=pretend", "--help")
    assert "a number" in odesim.refuses("discriminate", "hardware=pretend", "hardware.noise_na=x")


def test_an_installed_task_has_help_a_result_and_a_page(installed, odesim, write_step, read_result):
    assert "From my-lab." in odesim.succeeds("--help")
    assert "Find the peak" in odesim.succeeds("peak", "--help")
    step = write_step()
    odesim.succeeds("peak", "data=step.csv", "out=peak")
    assert read_result(Path("peak"))["peaks"] == {"step.csv": step[:, 2].min()}
    assert "Peak by recording" in Path("peak/report.html").read_text(encoding="utf-8")


def test_a_package_that_does_not_load_is_named_in_one_line(installed, odesim, monkeypatch):
    monkeypatch.setitem(sys.modules, "my_lab.peak", None)
    assert "package my-lab does not load" in odesim.refuses("peak", "data=step.csv")


@pytest.mark.parametrize("task", task_names())
def test_plain_hydra_composes_what_the_command_does(task):
    with hydra.initialize_config_module("odesim.conf", version_base="1.3"):
        config = hydra.compose(task)
    assert OmegaConf.to_container(config, resolve=True) == Composer(task).compose({})[0]


def test_plain_hydra_needs_no_import_of_ours_and_checks_types():
    script = (
        "import hydra; hydra.initialize_config_module('odesim.conf', version_base='1.3');"
        "c = hydra.compose('discriminate', ['hardware=nidaq', 'fit.starts=3', 'experiment=paper']);"
        "assert (c.hardware.device, c.fit.starts, c.fit.optimizer) == ('Dev1', 3, 'adam')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    with hydra.initialize_config_module("odesim.conf", version_base="1.3"):
        for wrong in ("fit.starts=many", "fit.starts=null", "stimulus.high=x", "fit.strats=3"):
            with pytest.raises(ConfigCompositionException):
                hydra.compose("discriminate", [wrong])
