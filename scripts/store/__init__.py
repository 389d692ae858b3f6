"""Run folders, and what tasks keep in them."""
