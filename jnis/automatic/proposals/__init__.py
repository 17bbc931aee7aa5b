"""The densities that the automatic method draws from."""
