"""Overflow probabilities of queues."""

from jnis.queueing.overflow import overflow_probability

__all__ = ["overflow_probability"]
