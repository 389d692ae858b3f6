"""Closed loops as the tasks run them: one with a run folder, or many at once."""
