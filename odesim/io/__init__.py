"""Recordings and stimuli in files: one reader for every format, and plain CSV out."""

from odesim.io.files import write_atomically
from odesim.io.reader import inspect_recordings, read_recordings, read_stimulus
from odesim.io.settings import ReadSettings
from odesim.io.writer import write_recording, write_stimulus, write_table

__all__ = [
    "ReadSettings",
    "inspect_recordings",
    "read_recordings",
    "read_stimulus",
    "write_atomically",
    "write_recording",
    "write_stimulus",
    "write_table",
]
