"""The learner of cells, for up to three dimensions."""
