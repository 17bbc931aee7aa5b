"""The learners of a loss's tails, which serve many levels with one proposal."""
