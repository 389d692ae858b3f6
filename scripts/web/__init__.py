"""What a run offers over HTTP: its live view and, in `odesim serve`, ask and tell."""
