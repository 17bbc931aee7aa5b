"""Find starts in small basins, for one gradient each.

A narrow peak beside a broad one draws a thousandth of all climbers. One step of Polyak's length
lands near the top of any round peak, so a point that lands far from all others is worth a climb.
"""

import numpy as np
from jax import Array

from jnis.arrays import put, repeat, xp
from jnis.automatic.evaluator import Evaluator
from jnis.numerics import LOG_ROOT_2PI, log_standard_normal, normal_tails

MAX_DIM = 16  # beyond it, even this many points meet no small basin
MOST_POINTS = 4096
SPREAD = 0.75  # of the points, in scores: near the faces the broadest peak is always the highest


def surveyed(evaluator: Evaluator, z: Array, log_units: Array, count: int) -> Array:
    """Those `count` of the points `z` that lead to the most distinct places, as `(count, d)`."""
    heights, gradients = evaluator.slopes(z, log_units)
    # Peaks are round in the unit cube, if anywhere, and not in its scores.
    heights = heights - log_standard_normal(z)
    gradients = (gradients + z) * xp.exp(z * z / 2 + LOG_ROOT_2PI)
    climb = heights.max() + len(z) - heights
    landings = normal_tails(z)[0] + gradients * (2 * climb / (gradients**2).sum(0))
    usable = xp.isfinite(landings).all(0)
    landings = xp.clip(xp.where(usable, landings, 0), 0, 1)

    def add_furthest(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, gaps = state
        index = xp.argmax(gaps)
        own = ((landings - landings[:, index, None]) ** 2).sum(0)
        return put(chosen, number, index), xp.minimum(gaps, own)

    start = xp.zeros(count, np.int32), xp.where(usable, np.inf, -1).astype(z.dtype)
    return z.T[repeat(count, add_furthest, start)[0]]
