"""Accept users' own distribution classes, NumPyro's and SciPy's wherever ours go."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jnis.distributions.base import Distribution
from jnis.distributions.foreign import from_numpyro, from_scipy
from jnis.inputs import as_count
from jnis.pytree import freeze, thaw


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


def is_distribution(value: Any) -> bool:
    """Whether `as_distribution` should be tried on `value`."""
    return hasattr(value, "log_prob") or hasattr(value, "ppf")


def as_distribution(value: Any, name: str, dim: int | None = None) -> Distribution:
    """`value` as one of our distributions, with `dim` axes if that is given."""
    if isinstance(value, Distribution):
        distribution = value
    elif all(hasattr(value, member) for member in ("dim", "transform", "log_prob")):
        distribution = Custom(freeze(value), as_count(value.dim, f"{name}.dim"))
    elif hasattr(value, "ppf"):
        distribution = from_scipy(value, name)
    elif hasattr(value, "icdf") and hasattr(value, "batch_shape"):
        distribution = from_numpyro(value, name)
    else:
        raise TypeError(
            f"`{name}` must be a distribution, with `dim`, `transform` and `log_prob`; "
            f"got {type(value).__name__}."
        )
    if dim not in (None, distribution.dim):
        raise ValueError(
            f"`{name}` has dimension {distribution.dim} where {dim} is needed. "
            "Give vector parameters, one entry per axis."
        )
    return distribution
