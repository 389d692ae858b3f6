"""One loader for each file format, each of which fills a `Source` with sweeps."""

from odesim.io.formats.detect import load_sources

__all__ = ["load_sources"]
