"""What the tasks `identify` and `spike` are made of, and their papers' studies."""
