"""The `odesim` command. Each step imports only what it needs, so mistakes answer at once."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

from odesim import __version__, plugins
from odesim.errors import InputError, check_choice
from odesim.scripts.cli.help import overview, task_help
from odesim.scripts.cli.keys import task_names
from odesim.scripts.console import INTERRUPTED, attempt, say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f'{message}. Write settings as key=value; see "odesim --help".')


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        status, message = attempt(lambda: _dispatch(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "Interrupted. What was stored is safe."
    if status:
        say(f"odesim: {message}", sys.stderr)
    return status


def _dispatch(argv: Sequence[str]) -> None:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--cfg", "-c", nargs="?", const="job", choices=["job"])
    options = parser.parse_intermixed_args(argv)
    if options.version:
        return say(f"odesim {__version__}")
    if options.words[:1] == ["help"]:
        options.help, options.words = True, options.words[1:]
    if not options.words:
        return say(overview())
    task, *words = options.words
    if task not in task_names():
        check_choice("task", task, [*task_names(), *plugins.installed("tasks")])

    import yaml

    from odesim.scripts.cli.config import Composer, parse_arguments, repeat_notes
    from odesim.scripts.cli.job import make_job
    from odesim.scripts.cli.sweep import sweep
    from odesim.scripts.store.results import announce

    composer = Composer(task, options.config_dir)
    arguments = parse_arguments(words, task)
    if options.help or options.cfg or options.multirun:
        announce(repeat_notes(words))
    if options.help:
        config, keys = composer.compose(arguments)
        say(task_help(task, config, keys, composer.groups, composer.default_choices))
    elif options.cfg:
        jobs = composer.expand(arguments) if options.multirun else [arguments]
        configs = [composer.compose(job)[0] for job in jobs]
        say(yaml.safe_dump_all(configs, sort_keys=False).rstrip())
    elif options.multirun:
        sweep(composer, arguments)
    else:
        replace(make_job(composer, arguments), notes=repeat_notes(words)).run()


if __name__ == "__main__":
    sys.exit(main())
