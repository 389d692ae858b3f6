"""A served loop has the page of any other."""

from odesim.scripts.tasks.discriminate.page import blocks

__all__ = ["blocks"]
