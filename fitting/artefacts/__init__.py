"""Which artefacts a fit allows for: what is known, what may be fitted, and what stays."""
