"""One loader for each file format, each of which fills a `Source` with sweeps."""
