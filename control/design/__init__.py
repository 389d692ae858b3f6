"""Chooses the stimulus on which models disagree most."""
