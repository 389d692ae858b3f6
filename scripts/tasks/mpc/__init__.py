"""The task `odesim mpc`."""
