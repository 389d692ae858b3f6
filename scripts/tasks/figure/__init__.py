"""The task `odesim figure`."""
