"""The task `odesim simulate`."""
