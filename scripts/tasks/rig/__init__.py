"""The task `odesim rig`."""
