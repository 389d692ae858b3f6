"""The task `odesim design`."""
