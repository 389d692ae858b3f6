"""Models: the base class, kinetic schemes and their files."""
