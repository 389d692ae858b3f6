"""A National Instruments card that drives an LED and records from an amplifier."""
