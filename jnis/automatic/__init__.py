"""The automatic method. `outline.py` holds its four steps: locate, learn, choose, measure.

It works in the scores `z` of the user's distribution or domain, where that is N(0, I). Points are
columns: `z` has shape `(d, m)`.
"""
