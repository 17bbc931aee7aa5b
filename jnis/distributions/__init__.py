"""Distributions: immutable pytrees that are sampled by inversion."""
