"""Dependent inputs with given marginals."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.numerics import LOG_ROOT_2PI, normal_score
from jnis.core.types import (
    DistributionLike,
    Numbers,
    Support,
)
from jnis.distributions.base import Distribution
from jnis.distributions.derived import MultivariateT
from jnis.distributions.family import Family
from jnis.distributions.incomplete import StudentT
from jnis.distributions.independent import Independent
from jnis.distributions.mixture import Mixture
from jnis.distributions.normal import Normal, split_covariance


class NormalCopula(Distribution):
    """Inputs with these `marginals`, whose normal scores have this `correlation` matrix.

    The matrix is that of `Φ⁻¹(F(X))`, and not the inputs' own: for a rank correlation r, its entry
    is `2 sin(π r / 6)`. A marginal is anything that `Independent` takes, except a `Mixture`.

    Examples:
        >>> NormalCopula([Normal(), Normal(0, 2)], [[1, 0.5], [0.5, 1]]).dim
        2
    """

    marginals: Independent
    scores: Normal

    def __init__(self, marginals: Sequence[DistributionLike | float], correlation: Numbers) -> None:
        super().__init__(*_checked(marginals, correlation))

    @property
    def dim(self) -> int:
        return self.marginals.dim

    def _transform(self, u: Array) -> Array:
        return self.marginals._from_normal(self.scores._transform(u))

    def _of_marginals(self, z: Array) -> Array:
        """The marginals' own normal scores, from independent ones."""
        return self.scores._from_normal(z)

    def _joined(self, w: Array) -> tuple[Array, Array]:
        """The inverse of that, and the log density of the copula."""
        copula = self.scores._log_prob(w) + (w * w / 2 + LOG_ROOT_2PI).sum(-1)
        return self.scores._to_normal(w), copula

    def _from_normal(self, z: Array) -> Array:
        return self.marginals._from_normal(self._of_marginals(z))

    def _to_normal(self, x: Array) -> Array:
        return self._joined(self.marginals._to_normal(x))[0]

    def _blurred(self, z: Array) -> Array:
        return self.marginals._blurred(self._of_marginals(z))

    def _log_prob(self, x: Array) -> Array:
        return self._reweighted(x, lambda z: jnp.zeros_like(z[..., 0]))

    def _reweighted(self, x: Array, log_ratio: Callable[[Array], Array]) -> Array:
        def of_own_scores(w: Array) -> Array:
            z, copula = self._joined(w)
            return copula + log_ratio(z)

        return self.marginals._reweighted(x, of_own_scores)

    def _support(self) -> Support:
        return self.marginals._support()

    def _covers(self, other: Distribution | None) -> bool:
        return self.marginals._covers(other)

    def _held(self) -> Self:
        # Atoms have no density to give a score, so a gradient has to follow the points.
        if self._has("atoms"):
            return self
        return self.replace(marginals=self.marginals._held(), scores=lax.stop_gradient(self.scores))


class StudentCopula(NormalCopula):
    """Inputs with these `marginals`, joined as Student's t with this `correlation` and `df` is.

    Unlike a `NormalCopula`, it makes extremes come together, the more so the lower `df` is. For
    Kendall's rank correlation τ, the matrix's entry is `sin(π τ / 2)`.

    Examples:
        >>> StudentCopula([Normal(), Normal(0, 2)], [[1, 0.5], [0.5, 1]], df=4).dim
        2
    """

    scores: Any  # a `MultivariateT`

    def __init__(
        self, marginals: Sequence[DistributionLike | float], correlation: Numbers, df: Numbers
    ) -> None:
        if np.ndim(df := as_real(df, "df")):
            raise ValueError(f"`df` must be one number, got shape {np.shape(df)}.")
        inputs, frame = _checked(marginals, correlation)
        Distribution.__init__(self, inputs, MultivariateT.of(df, frame))

    def _margin(self) -> StudentT:
        """The distribution of each of the t's axes."""
        return jax.tree.map(lambda own: own[:1], self.scores.steps)

    def _of_marginals(self, z: Array) -> Array:
        t = self.scores._from_normal(z)
        return self._margin()._to_normal(t[..., None])[..., 0]

    def _transform(self, u: Array) -> Array:
        return self._from_normal(normal_score(u, jnp.maximum(1 - u, np.finfo(u.dtype).epsneg / 2)))

    def _joined(self, w: Array) -> tuple[Array, Array]:
        t = self._margin()._from_normal(w[..., None])
        copula = self.scores._log_prob(t[..., 0]) - self._margin()._log_prob(t).sum(-1)
        return self.scores._to_normal(t[..., 0]), copula


def _checked(marginals: Any, correlation: Numbers) -> tuple[Independent, Normal]:
    """The marginals side by side, and the normal with this correlation."""
    if not isinstance(marginals, Sequence) or not marginals:
        raise ValueError("`marginals` must be a list of one or more distributions.")
    inputs = Independent(marginals)
    for i, part in enumerate(inputs.parts):
        if not is_marginal(part):
            raise ValueError(
                f"`marginals[{i}]` must have independent axes, each drawn by its quantile "
                f"function. This {type(part).__name__} does not."
            )
    matrix, dim = as_real(correlation, "correlation"), inputs.dim
    if matrix.shape != (dim, dim):
        raise ValueError(f"`correlation` must have shape {(dim, dim)}, got {matrix.shape}.")
    message = "`correlation` must have ones on its diagonal; is it a covariance matrix?"
    require(lambda c: abs(np.diagonal(c) - 1) < 1e-5, message, matrix)
    factor = split_covariance(correlation, "correlation")[1]
    return inputs, Normal(np.zeros(dim)).replace(factor=factor)


def is_marginal(part: Distribution) -> bool:
    """Whether each axis is a rising function of its own uniform alone."""
    if isinstance(part, Independent):
        return all(map(is_marginal, part.parts))
    if isinstance(part, Family):
        return getattr(part, "factor", None) is None
    if isinstance(getattr(part, "base", None), Family | Mixture):
        return is_marginal(vars(part)["base"])
    return part.dim == 1 and not isinstance(part, Mixture)
