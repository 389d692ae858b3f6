"""Gives every key of every task an impossible value, in a process that may not import torch.

Lists in passed.json each key that was not refused before torch was asked for.
"""

import copy
import json
import sys
from dataclasses import replace
from pathlib import Path

from odesim import InputError
from odesim.scripts.cli.config import Composer, check, parse_arguments
from odesim.scripts.cli.job import make_job
from odesim.scripts.cli.keys import assign, task_names

NEEDS = {
    "design": "pair=3v4 data=step.csv",
    "discriminate": "hardware=nidaq hardware.simulate=true live=false",
    "export": "model=opsin3",
    "fit": "model=opsin3 data=step.csv",
    "inspect": "data=step.csv",
    "report": "run=stored",
    "rig": "hardware.simulate=true",
    "serve": "port=0",
    "simulate": "model=opsin3 data=step.csv",
    "table1": "workers=1",  # workers would import torch unseen, and make the whole table
}
IMPOSSIBLE = {
    "COUNT": -1,
    "NUMBER": -1e6,
    "VALUES": {"nonsense": 1},
    "MODELS": ["opsin3", "nonsense"],
    **dict.fromkeys(("WORD", "FILE", "DATA", "MODEL"), "nonsense"),
}


class AskedForTorch(BaseException):
    pass


class NoTorch:
    def find_spec(self, name, *_):
        if name == "torch":
            raise AskedForTorch


def is_refused(job):
    try:
        check(job.config, job.keys)
        job.run()
    except InputError:
        return True
    except AskedForTorch:
        pass
    return False


sys.meta_path.insert(0, NoTorch())
passed = []
for task in task_names():
    valid = make_job(Composer(task), parse_arguments(NEEDS.get(task, "").split()))
    assert not is_refused(valid), task
    for name, key in valid.keys.items():
        if key.kind in IMPOSSIBLE:
            config = copy.deepcopy(valid.config)
            if "out" in config:
                config["out"] = f"{task}.{name}"
            assign(config, name, IMPOSSIBLE[key.kind])
            if not is_refused(replace(valid, config=config)):
                passed.append(f"{task} {name}")
Path("passed.json").write_text(json.dumps(passed))
