"""`report.html`: one self-contained page, built from a run folder's files alone.

A task's page is `odesim.scripts.tasks.TASK.page.blocks(folder)`, which yields these blocks.
"""

from odesim.scripts.report.blocks import Block, Figure, Heading, Headline, Link, Notes, Table, Text
from odesim.scripts.report.page import render, write_report

__all__ = [
    "Block",
    "Figure",
    "Heading",
    "Headline",
    "Link",
    "Notes",
    "Table",
    "Text",
    "render",
    "write_report",
]
