"""The task `odesim fit`."""
