"""The task `odesim spike`."""
