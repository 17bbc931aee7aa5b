"""What callers pass as a distribution, checked and made ours."""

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
    return distribution
