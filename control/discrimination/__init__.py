"""The closed loop, its evidence and its verdict."""
