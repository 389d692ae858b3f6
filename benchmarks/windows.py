"""Checks the main commands on Windows, or under Wine: `python benchmarks/windows.py`.

It runs the demo, a fit and a sweep over two workers. Then it rehearses on the simulated card while
it holds the run's files open and closes the command's pipe, and resumes that run after a fault.
"""

import ctypes
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

ODESIM = [sys.executable, "-c", "import sys, odesim.scripts.cli as c; sys.exit(c.main())"]
DEMO = "discriminate pair=3v4 reference=opsin4 reference.noise=0.005 reference.artefacts=typical"
RIG = "defaults: [nidaq]\r\nsimulate: true\r\nspeed: 20\r\nproduct: USB-6003\r\ntrigger: PFI0\r\n"
GENERIC_READ, SHARE_READ, OPEN_EXISTING = 0x80000000, 1, 3


def odesim(words: str, folder: Path) -> None:
    began = time.monotonic()
    done = subprocess.run(
        [*ODESIM, *words.split()], cwd=folder, capture_output=True, stdin=subprocess.DEVNULL
    )
    print(f"status {done.returncode} after {time.monotonic() - began:.0f} s: {words}", flush=True)
    if done.returncode:
        sys.exit(done.stderr.decode(errors="replace"))


def read(path: Path) -> dict:
    return json.loads(path.read_text())


def lock(path: Path, stack: ExitStack) -> None:
    """Open a file so that others can read it, but neither write nor replace it."""
    kernel = ctypes.windll.kernel32
    kernel.CreateFileW.restype = ctypes.c_void_p
    access = ctypes.c_uint32(GENERIC_READ)
    handle = kernel.CreateFileW(str(path), access, SHARE_READ, None, OPEN_EXISTING, 0, None)
    if handle == ctypes.c_void_p(-1).value:
        raise PermissionError(path)
    stack.callback(kernel.CloseHandle, ctypes.c_void_p(handle))


def rehearse(folder: Path) -> None:
    (folder / "lab/hardware").mkdir(parents=True)
    (folder / "lab/hardware/rig.yaml").write_bytes(RIG.encode("utf-16"))  # as PowerShell's > does
    words = "discriminate --config-dir lab hardware=rig hardware.rate_hz=5000 reference.noise=0.005"
    words += " rounds=4 hardware.fault=timeout hardware.fault_sweep=18 out=rehearsal"
    run, pipe = folder / "rehearsal", subprocess.PIPE
    with ExitStack() as stack:
        process = subprocess.Popen(
            [*ODESIM, *words.split()],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=pipe,
            stderr=pipe,
        )
        process.stdout.readline()
        process.stdout.close()
        held: set[Path] = set()
        while process.poll() is None:
            for path in {*run.glob("*.json"), *run.glob("*/*.*"), *run.glob("*.html")} - held:
                try:
                    if path.name in ("dose.json", "result.json"):
                        lock(path, stack)
                    elif path.suffix in (".json", ".html", ".yaml", ".npz", ".csv"):
                        stack.enter_context(open(path, "rb"))
                    held.add(path)
                except OSError:
                    pass  # it is being written
            time.sleep(0.05)
        said = process.stderr.read().decode(errors="replace")
        print(f"status {process.returncode} with {len(held)} files held:\n{said}", flush=True)
        assert "-200284" in said and len(list(run.glob("raw/*.npz"))) == 3
        odesim("discriminate --config-dir lab out=rehearsal resume=true", folder)
    odesim("report run=rehearsal", folder)
    assert len(read(run / "result.json")["rounds"]) == 4
    assert not list(run.glob("**/*.newer-*"))


def main() -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch)
        odesim(f"{DEMO} out=demo", folder)
        assert read(folder / "demo/result.json")["winner"] == "opsin4"
        odesim("fit model=opsin4 data=demo out=fit", folder)
        sweep = "-m seed=0,1 hydra/launcher=joblib hydra.launcher.n_jobs=2 out=sweep"
        odesim(f"fit model=opsin3 data=demo fit.artefacts=none {sweep}", folder)
        assert len(list(folder.glob("sweep/*/fitted.yaml"))) == 2
        rehearse(folder)
    print("All passed.")


if __name__ == "__main__":
    main()
