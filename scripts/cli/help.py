"""The text of `odesim --help` and `odesim TASK --help`."""

import json
import textwrap
from typing import Any

from odesim import plugins
from odesim.scripts.cli.keys import Key, lookup, task_header, task_names

# In the order in which a newcomer needs them. Any other task is listed last.
_SECTIONS = {
    "with your recordings": ("inspect", "fit", "design", "simulate"),
    "in closed loop": ("discriminate", "rig", "serve"),
    "with whole neurons": ("identify", "spike", "forecast", "mpc"),
}
_OPTIONS = {
    "-m, --multirun": "sweep over values with commas, such as seed=0,1,2",
    "--config-dir DIR": "also look in DIR for options of groups, such as DIR/experiment/mine.yaml",
    "--cfg job": "print the config, and do nothing else",
    "--version": "print the version",
}


def overview() -> str:
    placed = {task for tasks in _SECTIONS.values() for task in tasks}
    sections = {f"tasks {title}": list(tasks) for title, tasks in _SECTIONS.items()}
    sections["other tasks"] = [task for task in task_names() if task not in placed]
    listing = []
    for title, tasks in sections.items():
        listing += [f"\n{title}:", *(_row(task, task_header(task)[0], 18) for task in tasks)]
    if added := sorted(plugins.installed("tasks").keys() - task_names()):
        listing.append("\ntasks of other packages:")
        listing += [_row(task, f"From {plugins.package_of('tasks', task)}.", 18) for task in added]
    return "\n".join(
        [
            "Find out which model of a living cell is right, then control the cell with it.\n",
            "usage: odesim TASK [key=value ...] [-m]",
            *listing,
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
            key.help
            + " (required)" * (value == "???")
            + "; may change on resume" * key.may_change_on_resume,
            30,
        )
        sections.setdefault(name.partition(".")[0] if "." in name else "", []).append(row)
    lines.append("\nkeys, with their defaults (or in capitals, the kind of value to give):")
    lines.append("\n\n".join("\n".join(rows) for rows in sections.values()))
    return "\n".join(lines)


def _row(left: str, right: str, width: int) -> str:
    indent = " " * (width + 3)
    text = textwrap.fill(right, 100, initial_indent=indent, subsequent_indent=indent)
    return f"  {left}\n{text}" if len(left) > width else f"  {left:<{width}} {text.lstrip()}"
