"""Sparse polynomial chaos: a model of a smooth function, with known moments."""
