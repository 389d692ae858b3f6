"""The command line: from typed keys to jobs, alone or in a sweep."""

from odesim.scripts.cli.command import main

__all__ = ["main"]
