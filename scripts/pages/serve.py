"""A served loop has the page of any other."""

from odesim.scripts.pages.discriminate import blocks

__all__ = ["blocks"]
