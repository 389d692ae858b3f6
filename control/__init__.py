"""From models to inputs."""
