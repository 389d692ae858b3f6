"""The task `odesim serve`."""
