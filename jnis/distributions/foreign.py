"""Distributions of the user, SciPy and NumPyro, as ours."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jnis.core.inputs import as_count
from jnis.core.pytree import freeze, thaw
from jnis.distributions.base import Distribution
from jnis.distributions.from_numpyro import from_numpyro
from jnis.distributions.from_scipy import from_scipy, is_scipy


class Custom(Distribution, static=("size",)):
    """A user's object with `dim`, `transform` and `log_prob`, pytree or not."""

    source: Any
    size: int

    @property
    def dim(self) -> int:
        return self.size

    def _transform(self, u: Array) -> Array:
        x = jnp.asarray(thaw(self.source).transform(u), u.dtype)
        if x.shape != u.shape:
            raise ValueError(f"`transform` must keep the shape {u.shape}, but gave {x.shape}.")
        return x

    def _log_prob(self, x: Array) -> Array:
        log_density = jnp.asarray(thaw(self.source).log_prob(x), x.dtype)
        if log_density.shape != x.shape[:-1]:
            raise ValueError(
                f"`log_prob` must map shape {x.shape} to {x.shape[:-1]}, but gave "
                f"{log_density.shape}. Sum over the last axis."
            )
        return log_density

    def _held(self) -> Self:
        # Any parameter might move the support.
        return self


def is_distribution(value: object) -> bool:
    """Whether `as_distribution` should be tried on `value`."""
    if isinstance(value, list | tuple) and not hasattr(value, "log_prob"):
        return any(map(is_distribution, value))
    return hasattr(value, "log_prob") or is_scipy(value)


def adapted(value: Any, name: str) -> Distribution:
    """One distribution, of any make, as ours."""
    if isinstance(value, Distribution):
        return value
    if all(hasattr(value, member) for member in ("dim", "transform", "log_prob")):
        return Custom(freeze(value), as_count(value.dim, f"{name}.dim"))
    if is_scipy(value):
        return from_scipy(value, name)
    if hasattr(value, "icdf") and hasattr(value, "batch_shape"):
        return from_numpyro(value, name)
    raise TypeError(
        f"`{name}` must be a distribution, with `dim`, `transform` and `log_prob`; "
        f"got {type(value).__name__}."
    )
