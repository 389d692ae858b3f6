"""What the noise in recordings allows a fit to claim."""
