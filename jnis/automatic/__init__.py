"""The automatic method. `outline.py` is its outline, and `learner.py` the protocol of its learners.

It works in the scores `z` of the user's distribution or domain, where that is N(0, I). Points are
columns: `z` has shape `(d, m)`.
"""
