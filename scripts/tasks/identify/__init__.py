"""The task `odesim identify`."""
