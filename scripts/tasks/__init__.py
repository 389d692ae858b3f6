"""One module for each task. `odesim NAME` calls `run(job)` in the module of that name."""
