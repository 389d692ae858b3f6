"""Tasks: the command line, run folders and reports."""
