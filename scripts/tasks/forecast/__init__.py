"""The task `odesim forecast`."""
