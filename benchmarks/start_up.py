"""How long help and a mistake take, beside importing Torch.

python benchmarks/start_up.py
"""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import peers

ODESIM = Path(sys.executable).with_name("odesim")
COMMANDS = {
    "import torch": [sys.executable, "-c", "import torch"],
    "odesim --help": [ODESIM, "--help"],
    "odesim fit --help": [ODESIM, "fit", "--help"],
    "odesim fit modle=opsin3": [ODESIM, "fit", "modle=opsin3"],
}

if __name__ == "__main__":
    calls = {name: partial(subprocess.run, c, capture_output=True) for name, c in COMMANDS.items()}
    times = peers.best_times(calls, seconds=0, clock=time.perf_counter)
    for name, seconds in times.items():
        print(f"{name}: {seconds:.2f} s, {seconds / times['import torch']:.2f} of the import")
