"""A simulated NI card with a virtual cell behind it, which the real client reaches over gRPC."""
