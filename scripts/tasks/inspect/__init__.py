"""The task `odesim inspect`."""
