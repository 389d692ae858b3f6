"""The one path from a model to the samples that a rig records.

    inputs ──▶ cell, whose state lasts from sweep to sweep ──▶ clamp ──▶ amplifier ──▶ samples

An `Experiment` holds the sweeps in order, and an `Observation` what lies between the cell and the
samples. A `Predictor` joins the two with a model. Fits, intervals, evidence and designs call it.
"""
