"""What every distribution offers, and the defaults that follow from `transform` alone."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_points, lenient
from jnis.core.numerics import log_standard_normal, normal_tails
from jnis.core.pytree import Node
from jnis.core.types import (
    Key,
    Numbers,
    Support,
)
from jnis.points.sets import iid


class Distribution(Node):
    """A distribution on `dim` axes.

    Subclasses supply `dim`, `_transform` and `_log_prob`. The other private methods serve the
    estimators, and are overridden where a family can do better than the default.
    """

    piles_up: ClassVar[bool] = False  # much mass may lie nearer an end than floats can come
    atoms: ClassVar[bool] = False  # some values have a probability of their own
    jumps: ClassVar[bool] = False  # `transform` is not continuous
    positive: ClassVar[tuple[str, ...]] = ()  # the parameters that must be

    @property
    def dim(self) -> int:
        """The number of axes."""
        raise NotImplementedError

    @lenient
    def transform(self, u: Numbers) -> Array:
        """Map uniforms of shape `(..., dim)` to points of the same shape."""
        return self._transform(as_points(u, self.dim, "u"))

    @lenient
    def log_prob(self, x: Numbers) -> Array:
        """The log density, from shape `(..., dim)` to `(...)`; `-inf` outside the support."""
        return self._log_prob(as_points(x, self.dim, "x"))

    def sample(self, key: Key, n: int) -> Array:
        """`n` independent draws, of shape `(n, dim)`."""
        return self.transform(iid(key, n, self.dim))

    def _transform(self, u: Array) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _has(self, trait: str) -> bool:
        """Whether this distribution or any part of it has one of the traits above."""
        return getattr(self, trait) or any(part._has(trait) for part in self._inner())

    def _inner(self) -> list["Distribution"]:
        parts = jax.tree.leaves(vars(self), lambda part: isinstance(part, Distribution))
        return [part for part in parts if isinstance(part, Distribution)]

    def _conditions(self) -> list[Array]:
        """What its parameters must meet. A constructor cannot check those that are traced."""
        leaves = [own for own in vars(self).values() if isinstance(own, jax.core.Tracer)]
        inner = [own for part in self._inner() for own in part._conditions()]
        positive = [getattr(self, name) > 0 for name in self.positive]
        return [~jnp.isnan(own) for own in leaves] + positive + inner

    def _continuous(self) -> np.ndarray:
        """Which axes have no atoms."""
        return np.full(self.dim, not self._has("atoms"))

    def _score(self, x: Array) -> Array:
        """Zeros, whose gradient is that of the log density in the parameters that `_held` holds."""
        score = self._log_prob(x) - self._held()._log_prob(x)
        return jnp.where(jnp.isnan(score), 0, score)

    def _draw(self, u: Array) -> tuple[Array, Array]:
        """Points and their log density."""
        x = self._transform(u)
        return x, self._log_prob(x)

    def _support(self) -> Support:
        """The corners of a box that holds the support."""
        return np.full(self.dim, -np.inf), np.full(self.dim, np.inf)

    def _covers(self, other: "Distribution | None") -> bool:
        """Whether the support is known, from the families alone, to hold that of `other`."""
        return False

    def _held(self) -> Self:
        """A copy with no gradient, except in the parameters that move the support."""
        return lax.stop_gradient(self)

    def _from_normal(self, z: Array) -> Array:
        """`transform(Φ(z))`."""
        return self._transform(normal_tails(z)[0])

    def _spreads(self) -> Array | None:
        """The inputs' scales, where the slopes of `_from_normal` would favour the later ones."""
        return None

    def _blurred(self, z: Array) -> Array:
        """Which points `(..., dim)` lie too far out for `_from_normal` to tell apart."""
        return (z > (7.9 if z.dtype == np.float64 else 4.9)).any(-1)

    def _to_normal(self, x: Array) -> Array:
        """Invert `_from_normal` by bisection, axis by axis. NaN where that does not work."""

        def solve(axis: Array, z: Array) -> Array:
            def halve(step: Array, z: Array) -> Array:
                move = jnp.where(self._from_normal(z) > x, -1, 1) * 20 * 0.5**step
                return z + jnp.where(jnp.arange(self.dim) == axis, move, 0).astype(z.dtype)

            return lax.fori_loop(0, np.finfo(x.dtype).nmant + 5, halve, z)

        z = lax.fori_loop(0, self.dim, solve, jnp.zeros_like(x))
        spread = jnp.abs(self._from_normal(z + 0.01) - self._from_normal(z - 0.01))
        return jnp.where(jnp.abs(self._from_normal(z) - x) <= spread + 1e-5 * abs(x), z, jnp.nan)

    def _reweighted(self, x: Array, log_ratio: Callable[[Array], Array]) -> Array:
        """The log density at `x` when the normal scores' density is times `exp(log_ratio(z))`."""
        log_density = self._log_prob(x)
        changed = log_density + log_ratio(self._to_normal(x))
        return jnp.where(log_density == -jnp.inf, -jnp.inf, changed)

    def _with_scores(self, x: Array, log_density: Callable[[Array], Array]) -> Array:
        """The log density at points `(m, d)` when the scores have this one."""
        return self._reweighted(x, lambda z: log_density(z) - log_standard_normal(z.T))
