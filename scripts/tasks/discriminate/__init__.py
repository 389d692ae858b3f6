"""The task `odesim discriminate`."""
