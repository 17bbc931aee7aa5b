"""Finite mixtures."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.inversion import running_sum
from jnis.core.numerics import log, normal_score, normal_tails, settle
from jnis.core.types import (
    DistributionLike,
    EitherArray,
    Numbers,
    Support,
)
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.points.bits import inside


def pick(weights: Array, u: Array) -> tuple[Array, Array]:
    """Choose a component with each uniform, and stretch what is left of it back to (0, 1).

    Spending no extra coordinate on the choice keeps stratified and Sobol points even.
    """
    ends = running_sum(jnp.asarray(weights))[1:]
    target = inside(u) * ends[-1]
    last = len(weights) - 1 - jnp.argmax(weights[::-1] > 0)
    index = jnp.minimum(jnp.sum(target[..., None] >= ends, -1, dtype=np.int32), last)
    rest = 1 - (ends[index] - target) / jnp.asarray(weights)[index]
    return index, settle(jnp.clip(rest, np.finfo(u.dtype).epsneg, 1 - np.finfo(u.dtype).epsneg))


def as_shares(shares: Numbers | None, count: int, name: str) -> EitherArray:
    """`count` non-negative numbers scaled to sum to 1; equal if `shares` is None."""
    shares = as_real(np.ones(count) if shares is None else shares, name)
    if shares.shape != (count,):
        raise ValueError(f"`{name}` must have {count} entries, one each; got shape {shares.shape}.")
    require(
        lambda s: np.isfinite(s).all() and (s >= 0).all() and s.sum() > 0,
        f"`{name}` must be finite, not negative, and not all zero.",
        shares,
    )
    return shares / shares.sum()


def as_components(components: Sequence[DistributionLike], name: str) -> tuple[Distribution, ...]:
    """One or more distributions of the same dimension."""
    if not isinstance(components, Sequence) or not components:
        raise ValueError(f"`{name}` must be a list of one or more distributions.")
    dim = as_distribution(components[0], f"{name}[0]").dim
    return tuple(as_distribution(c, f"{name}[{i}]", dim) for i, c in enumerate(components))


class Mixture(Distribution):
    """The density `Σ weights[j] * components[j]`. Weights are scaled to sum to 1."""

    components: tuple[Distribution, ...]
    weights: Array
    jumps: ClassVar[bool] = True

    def __init__(
        self, components: Sequence[DistributionLike], weights: Numbers | None = None
    ) -> None:
        components = as_components(components, "components")
        super().__init__(components, as_shares(weights, len(components), "weights"))

    @property
    def dim(self) -> int:
        return self.components[0].dim

    def _transform(self, u: Array) -> Array:
        index, rest = pick(self.weights, u[..., 0])
        return select(index, [c._transform(u.at[..., 0].set(rest)) for c in self.components])

    def _log_terms(self, x: Array) -> Array:
        """Each component's log density, along a new first axis."""
        return jnp.stack([component._log_prob(x) for component in self.components])

    def _blend(self, log_terms: Array) -> Array:
        weights = jnp.reshape(self.weights, (-1,) + (1,) * (log_terms.ndim - 1))
        top = lax.stop_gradient(jnp.where(weights > 0, log_terms, -jnp.inf).max(0))
        shifted = jnp.minimum(log_terms - jnp.where(jnp.isfinite(top), top, 0), 60)
        total = (weights * jnp.exp(shifted)).sum(0)
        return top + log(jnp.where(jnp.isinf(top), 1, total))

    def _log_prob(self, x: Array) -> Array:
        return self._blend(self._log_terms(x))

    def _conditions(self) -> list[Array]:
        return [*super()._conditions(), self.weights >= 0]

    def _support(self) -> Support:
        lows, highs = zip(*(component._support() for component in self.components), strict=True)
        return jnp.stack(lows).min(0), jnp.stack(highs).max(0)

    def _covers(self, other: Distribution | None) -> bool:
        # A component might have no weight, so one that covers is not enough.
        return all(component._covers(other) for component in self.components)

    def _held(self) -> Self:
        held = tuple(component._held() for component in self.components)
        return self.replace(components=held, weights=lax.stop_gradient(self.weights))

    # In normal scores the components are ranged along the first axis. Both tails of the first
    # component are squeezed there, so a rare event in one of them is a narrow slab.

    def _split(self, z: Array) -> tuple[Array, Array]:
        lower, upper = normal_tails(z[..., 0])
        index, _ = pick(self.weights, lower)
        before, after = self._neighbours()
        share = jnp.asarray(self.weights)[index]
        least = np.finfo(z.dtype).epsneg
        tails = (
            jnp.maximum(p - edge, least * edge) / share
            for p, edge in ((lower, before[index]), (upper, after[index]))
        )
        return index, z.at[..., 0].set(normal_score(*tails))

    def _neighbours(self) -> tuple[Array, Array]:
        """The total weight before each component, and after it."""
        earlier = np.tri(len(self.components), k=-1, dtype=bool)
        return jnp.where(earlier, self.weights, 0).sum(1), jnp.where(
            earlier.T, self.weights, 0
        ).sum(1)

    def _from_normal(self, z: Array) -> Array:
        index, z = self._split(z)
        return select(index, [component._from_normal(z) for component in self.components])

    def _blurred(self, z: Array) -> Array:
        index, z = self._split(z)
        return select(index, [c._blurred(z)[..., None] for c in self.components])[..., 0]

    def _reweighted(self, x: Array, log_ratio: Callable[[Array], Array]) -> Array:
        before, after = self._neighbours()

        def ratio_within(j: int, z: Array) -> Array:
            lower, upper = (self.weights[j] * p for p in normal_tails(z[..., 0]))
            return log_ratio(z.at[..., 0].set(normal_score(before[j] + lower, after[j] + upper)))

        terms = [
            component._reweighted(x, jax.tree_util.Partial(ratio_within, j))
            for j, component in enumerate(self.components)
        ]
        return self._blend(jnp.stack(terms))


def select(index: Array, choices: list[Array]) -> Array:
    """For each point, its row of the choice that `index` names."""
    chosen = choices[0]
    for j, choice in enumerate(choices[1:], 1):
        chosen = jnp.where(index[..., None] == j, choice, chosen)
    return chosen
