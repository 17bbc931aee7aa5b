"""Uniform points strictly inside the unit cube, generated on the device.

Every function takes `(key, n, d)` and returns an array of shape `(n, d)`.
"""

from jnis.points.sets import iid, latin_hypercube, moment_matched, sobol, stratified

__all__ = ["iid", "latin_hypercube", "moment_matched", "sobol", "stratified"]
