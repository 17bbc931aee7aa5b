"""Brownian paths from standard normals, built so that the first few normals matter most.

Sobol points and the automatic functions both do best when few axes carry the variance. Each
function maps `z` of shape `(..., d)` to the path at `times`, by default `1/d, 2/d, ..., 1`.
"""

from collections import deque
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_real, is_traced, lenient, require
from jnis.core.numerics import dot
from jnis.core.types import EitherArray, Numbers

__all__ = ["brownian_bridge", "principal_components"]


def _checked(z: Numbers, times: Numbers | None) -> tuple[Array, EitherArray]:
    z = as_real(z, "z")
    if not z.ndim:
        raise ValueError("`z` must have one entry for each time along its last axis.")
    dim = z.shape[-1]
    times = as_real(np.arange(1, dim + 1) / dim if times is None else times, "times")
    if times.shape != (dim,):
        raise ValueError(f"`times` must have shape ({dim},), like `z`; got {times.shape}.")
    require(lambda t: np.diff(t, prepend=0) > 0, "`times` must be positive and rising.", times)
    return z, times


@lenient
def brownian_bridge(z: Numbers, times: Numbers | None = None) -> Array:
    """`z[0]` sets the path's end, `z[1]` its middle, and the rest fill in by halving."""
    z, times = _checked(z, times)
    xp: Any = jnp if is_traced(times) else np
    spans, cuts = deque([(0, len(times))]), []
    while spans:
        left, right = spans.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            cuts.append((left, middle, right))
            spans += [(left, middle), (middle, right)]
    start, peak, end = xp.concatenate([0 * times[:1], times])[
        np.array(cuts, int).reshape(-1, 3).T, None
    ]
    tents = xp.maximum(
        xp.minimum((times - start) / (peak - start), (end - times) / (end - peak)), 0
    )
    deviations = xp.sqrt((peak - start) * (end - peak) / (end - start))
    return dot(z, xp.concatenate([times[None] / xp.sqrt(times[-1]), deviations * tents]))


@lenient
def principal_components(z: Numbers, times: Numbers | None = None) -> Array:
    """`z[j]` weights the path's j-th principal component."""
    z, times = _checked(z, times)
    xp: Any = jnp if is_traced(times) else np
    variances, axes = xp.linalg.eigh(xp.minimum(times[:, None], times))
    return dot(z, (axes * xp.sign(axes[0]) * xp.sqrt(xp.maximum(variances, 0))).T[::-1])
