"""The task `odesim report`."""
