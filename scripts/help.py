"""The text of `odesim --help` and `odesim TASK --help`."""

import json
import textwrap
from typing import Any

from odesim.scripts.keys import Key, lookup, task_header, task_names

_OPTIONS = {
    "-m, --multirun": "sweep over values with commas, such as seed=0,1,2",
    "--config-dir DIR": "also look in DIR for options of groups, such as DIR/experiment/mine.yaml",
    "--cfg job": "print the config, and do nothing else",
    "--version": "print the version",
}


def overview() -> str:
    tasks = {task: task_header(task)[0] for task in task_names()}
    return "\n".join(
        [
            "Find out which model of a living cell is right, then control the cell with it.\n",
            "usage: odesim TASK [key=value ...] [-m]\n",
            "tasks:",
            *(_row(task, summary, 18) for task, summary in tasks.items()),
            "\noptions:",
            *(_row(option, text, 18) for option, text in _OPTIONS.items()),
            '\n"odesim TASK --help" shows the keys of a task. To see a closed loop at work:\n',
            "  odesim discriminate pair=3v4 reference=opsin4 reference.noise=0.005",
        ]
    )


def task_help(
    task: str,
    config: dict[str, Any],
    keys: dict[str, Key],
    groups: dict[str, list[str]],
    choices: dict[str, Any],
) -> str:
    lines = [f"usage: odesim {task} [key=value ...] [-m]\n", *task_header(task)]
    if groups:
        lines.append("\ngroups:")
    for group, options in reversed(groups.items()):
        listed = (
            f"{option} (default)" if option == choices[group] else option for option in options
        )
        lines.append(_row(f"{group}=", ", ".join(listed), 30))
    sections: dict[str, list[str]] = {"": []}
    for name, key in keys.items():
        value = lookup(config, name)
        shown = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        row = _row(
            f"{name}={key.kind if value in (None, '???') else shown}".replace('"', ""),
            key.help + " (required)" * (value == "???"),
            30,
        )
        sections.setdefault(name.partition(".")[0] if "." in name else "", []).append(row)
    lines.append("\nkeys, with their defaults:")
    lines.append("\n\n".join("\n".join(rows) for rows in sections.values()))
    return "\n".join(lines)


def _row(left: str, right: str, width: int) -> str:
    return textwrap.fill(
        right, 100, initial_indent=f"  {left:<{width}} ", subsequent_indent=" " * (width + 3)
    )
