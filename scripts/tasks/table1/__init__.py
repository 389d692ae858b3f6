"""The task `odesim table1`."""
