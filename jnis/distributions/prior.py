"""The prior of `posterior_expectation`: a distribution, bounds, or a list that has both."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import as_bounds, as_real, is_traced
from jnis.core.pytree import Node, freeze, thaw
from jnis.core.types import PyTree
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.box import Flat
from jnis.distributions.foreign import is_distribution


class _WithPriors(Node):
    """A log likelihood, plus the log densities of those `parts` that are not flat."""

    log_likelihood: Any
    parts: tuple[Distribution | None, ...]

    def __call__(self, x: Array, *args: PyTree) -> Any:
        total, start = thaw(self.log_likelihood)(x, *args), 0
        for part in self.parts:
            end = start + (1 if part is None else part.dim)
            total, start = total if part is None else total + part._log_prob(x[start:end]), end
        return total


def _is_pair(entry: Any) -> bool:
    return not is_distribution(entry) and hasattr(entry, "__len__") and np.shape(entry) == (2,)


def as_prior(prior: Any, log_likelihood: Any) -> tuple[Distribution, Any]:
    """A base distribution, and the log of what multiplies it."""
    if not is_distribution(prior):
        return Flat(*as_bounds(prior)), log_likelihood
    if not (type(prior) in (list, tuple) and any(map(_is_pair, prior))):
        return as_distribution(prior, "prior", atoms=True), log_likelihood
    parts = tuple(
        None if _is_pair(entry) else as_distribution(entry, f"prior[{i}]")
        for i, entry in enumerate(prior)
    )
    ends = [
        as_real(entry, "prior")[None] if part is None else as_real(part._support(), "prior").T
        for entry, part in zip(prior, parts, strict=True)
    ]
    bounds = (jnp if is_traced(ends) else np).concatenate(ends)
    return Flat(*as_bounds(bounds)), _WithPriors(freeze(log_likelihood), parts)
