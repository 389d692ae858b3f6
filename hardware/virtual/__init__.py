"""A simulated cell, and the faults of the rig that records it."""
