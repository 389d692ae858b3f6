import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
ROOMS = ("conf", "control", "fitting", "hardware", "scripts")


def test_a_built_wheel_holds_every_source_file_and_runs_elsewhere(tmp_path, write_step):
    source, site = tmp_path / "source", tmp_path / "site"
    for room in ("odesim", *ROOMS):
        shutil.copytree(ROOT / room, source / room, ignore=shutil.ignore_patterns("__pycache__"))
    files = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=source, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wanted = {f"odesim/{name.removeprefix('odesim/')}" for name in files}
        assert wanted - set(wheel.namelist()) == set()
        wheel.extractall(site)

    write_step()
    script = """
import sys
from importlib.metadata import distributions
sys.path.insert(0, "site")
sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in getattr(f, "__module__", "")]
main = next(iter(distributions(path=["site"]))).entry_points["odesim"].load()
assert main(["simulate", "model=opsin3", "data=step.csv", "out=run"]) == 0
assert "pytorch_lightning" not in sys.modules
homes = [getattr(m, "__file__", None) for n, m in sys.modules.items() if n.startswith("odesim")]
assert all(home.startswith(sys.argv[1]) for home in homes if home), homes
"""
    subprocess.run([sys.executable, "-c", script, site], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "run" / "result.json").read_text())["model"] == "opsin3"
