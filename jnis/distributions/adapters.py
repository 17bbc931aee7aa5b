"""What callers pass as a distribution, checked and made ours."""

import jax
import jax.numpy as jnp

from jnis.core import doubts
from jnis.core.compiling import detached
from jnis.core.inputs import is_traced
from jnis.distributions.base import Distribution
from jnis.distributions.independent import joined


def as_distribution(
    value: object, name: str, dim: int | None = None, atoms: bool = False
) -> Distribution:
    """`value` as one of our distributions, with `dim` axes if that is given.

    Discrete and constant inputs, which have `atoms`, suit only callers that need no density.
    """
    distribution = joined(value, name)
    if not atoms and distribution._has("atoms"):
        raise TypeError(
            f"`{name}` must be continuous here. Discrete and constant inputs go to expectation, "
            "probability and posterior_expectation, with no proposal but an earlier estimate's."
        )
    if dim not in (None, distribution.dim):
        raise ValueError(
            f"`{name}` has dimension {distribution.dim} where {dim} is needed. "
            "Give vector parameters, one entry per axis."
        )
    if is_traced(distribution) and (conditions := detached(distribution)._conditions()):
        valid = jnp.stack([jnp.all(own) for own in conditions]).all()
        doubts.refuse_if(
            ~valid, ValueError(f"`{name}` has a parameter that is NaN or out of range.")
        )
    if is_traced(distribution):
        held = set(map(id, jax.tree.leaves(distribution._held())))
        moving = (own for own in jax.tree.leaves(distribution) if id(own) in held)
        doubts.current().points_move |= is_traced(list(moving))
    return distribution
