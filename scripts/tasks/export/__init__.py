"""The task `odesim export`."""
