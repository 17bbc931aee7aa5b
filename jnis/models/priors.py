"""Where a NumPyro site's prior has its mass, so that the search can start there."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import ExpandedDistribution, MaskedDistribution, biject_to

from jnis.core.types import Real

# A constrained site's search starts where its prior is, unless that has a deviation above this.
VAGUE_PRIOR = 3.0
Site: TypeAlias = dict[str, Any]  # NumPyro's message about one

_LOCATION_SCALE = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic")
_STEP = 0.25  # of the grid on which a constrained site's prior is scanned
_SEAM = 0.2  # the width of the window's edges, in radians
_GRID = np.arange(-100, 101, dtype=np.float32) * _STEP


def _family(site: Site) -> Any:
    family = site["fn"]
    while type(family).__name__ in ("Independent", "ExpandedDistribution"):
        family = family.base_dist
    return family


def location_and_scale(site: Site) -> tuple[Array, Array] | None:
    """Of a site on the real line, if its family has them."""
    family = _family(site)
    return (family.loc, family.scale) if type(family).__name__ in _LOCATION_SCALE else None


def centre_and_unit(site: Site) -> tuple[Real, Real]:
    """Of the prior, in unconstrained coordinates. A wide one has a unit of 1, as no prior does."""
    family = _family(site)
    if (given := location_and_scale(site)) is not None:
        return given[0], jnp.minimum(given[1], 1)
    if family.event_shape or type(family).__name__ == "ImproperUniform":
        return 0.0, 1.0
    transform = biject_to(family.support)
    x = jnp.asarray(_GRID, float).reshape(-1, *[1] * len(family.batch_shape))
    x = jnp.broadcast_to(x, (len(x), *family.batch_shape))
    logs = family.log_prob(transform(x)) + transform.log_abs_det_jacobian(x, transform(x))
    weights = jnp.exp(logs - jnp.nanmax(logs, 0))
    weights = jnp.nan_to_num(weights) / jnp.nansum(weights, 0)
    centre = (weights * x).sum(0)
    std = jnp.sqrt((weights * (x - centre) ** 2).sum(0))
    informative = std < VAGUE_PRIOR
    return jnp.where(informative, centre, 0), jnp.where(informative, jnp.clip(std, _STEP, 1), 1)


def is_unwrapped(site: Site, trace: dict[str, Site]) -> bool:
    """Whether `CircularReparam` made this site, whose density then repeats along the real line."""
    stem = site["name"].removesuffix("_unwrapped")
    return stem != site["name"] and f"{stem}_factor" in trace


def log_one_turn(angle: Array) -> Array:
    """The log of a smooth window on (-π, π). Its copies a turn apart sum to 1, so that it keeps
    exactly one turn of a density that repeats, and cuts no mode at the seam."""
    edges = jnp.logaddexp(0, (angle - np.pi) / _SEAM) + jnp.logaddexp(0, -(angle + np.pi) / _SEAM)
    return float(np.log1p(-np.exp(-2 * np.pi / _SEAM))) - edges


def unmasked(family: Any) -> Any:
    """A distribution without its masks."""
    if isinstance(family, MaskedDistribution):
        return unmasked(family.base_dist)
    if isinstance(family, ExpandedDistribution):
        return unmasked(family.base_dist).expand(family.batch_shape)
    return family


def mask_of(family: Any) -> Any:
    """Which entries of a distribution count, or True if it has no mask."""
    if isinstance(family, MaskedDistribution):
        return family._mask & mask_of(family.base_dist)
    return mask_of(family.base_dist) if isinstance(family, ExpandedDistribution) else True
