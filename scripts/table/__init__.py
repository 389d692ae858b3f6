"""The parts of `odesim table1`: its runs, and the figures of each cell."""
