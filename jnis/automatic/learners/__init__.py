"""The learners of integrals, means and posteriors. Each has a file or a folder of its own."""
