"""Recordings and stimuli in files: one reader for every format, and plain CSV out."""

from odesim.io.durable import write_atomically as write_atomically
from odesim.io.reader import inspect_recordings as inspect_recordings
from odesim.io.reader import read_recordings as read_recordings
from odesim.io.reader import read_stimulus as read_stimulus
from odesim.io.settings import ReadSettings as ReadSettings
from odesim.io.writer import write_recording as write_recording
from odesim.io.writer import write_stimulus as write_stimulus
from odesim.io.writer import write_table as write_table
