"""The summary of `-m`. It has a page like a task, and `odesim.scripts.cli.sweep` runs it."""
