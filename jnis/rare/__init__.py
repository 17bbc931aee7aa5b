"""Rare events: the automatic method, with levels of `g` in place of tempering."""
