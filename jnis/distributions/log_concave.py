"""Tails and quantiles of a log-concave density on one axis, by quadrature between fixed knots.

Incomplete gamma and beta functions lose all their digits for very large or very small shapes. A
table of cell masses keeps its relative accuracy in both tails, and has a gradient in the shapes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inversion import running_sum
from jnis.core.tables import lookup, search


class Accuracy(NamedTuple):
    """What a precision needs."""

    nodes: int  # of the Gauss-Legendre rule in a cell
    steps: int  # of Newton's method, at most
    scores: float  # how far the table reaches, in normal scores
    logs: int  # how far a term exp(y) can matter


def accuracy(dtype: np.dtype) -> Accuracy:
    """For float64 or float32."""
    return Accuracy(8, 5, 39.0, 40) if dtype == np.float64 else Accuracy(5, 4, 14.0, 20)


def _mass(log_density: Callable[[Array], Array], start: Array, end: Array) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(accuracy(start.dtype).nodes)
    half = (end - start) / 2
    t = start[..., None] + half[..., None] * (1 + nodes).astype(start.dtype)
    return abs(half) * (jnp.exp(log_density(t)) * weights.astype(start.dtype)).sum(-1)


class Table:
    """The mass on either side of each of the rising `knots`. Row 1 runs from the top down."""

    def __init__(self, log_density: Callable[[Array], Array], knots: Array) -> None:
        knots = lax.stop_gradient(knots)
        masses = _mass(log_density, knots[:-1], knots[1:])
        self.log_density, self.count = log_density, len(knots)
        self.knots = jnp.concatenate([knots, knots[::-1]])
        self.sums = running_sum(jnp.stack([masses, masses[::-1]])).ravel()

    def tails(self, t: Array) -> tuple[Array, Array]:
        """The shares of the mass below and above `t`."""
        t = jnp.clip(t, self.knots[0], self.knots[self.count])
        cell = search(lambda cell: lookup(self.knots, cell), t, self.count - 1)
        lower, upper = (
            lookup(self.sums, at) + _mass(self.log_density, lookup(self.knots, at), t)
            for at in (cell, 2 * self.count - 2 - cell)
        )
        return lower / (lower + upper), upper / (lower + upper)

    def quantile(self, lower: Array, upper: Array) -> Array:
        """Invert `tails` from the smaller one, whose log is concave: Newton's method converges."""
        tiny, rising = np.finfo(lower.dtype).tiny, lower < upper
        first = jnp.where(rising, 0, self.count).astype(np.int32)
        target = jnp.maximum(jnp.where(rising, lower, upper), 1e3 * tiny) * self.sums[-1]
        at = first + search(lambda cell: lookup(self.sums, first + cell), target, self.count - 1)
        start, end = lookup(self.knots, at), lookup(self.knots, at + 1)
        before, after = (jnp.maximum(lookup(self.sums, at + i), tiny) for i in (0, 1))

        def newton(t: Array) -> Array:
            tail = before + _mass(self.log_density, start, t)
            slope = jnp.maximum(jnp.exp(self.log_density(t) - jnp.log(tail)), tiny)
            return jnp.where(rising, 1, -1) * jnp.log(target / tail) / slope

        # Each step squares the error, and one more follows the loop.
        near = lax.stop_gradient(abs(end - start)) * np.finfo(lower.dtype).eps ** 0.25

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, _, left = state
            moved = t + lax.stop_gradient(newton(t))
            moved = jnp.clip(moved, jnp.minimum(start, end), jnp.maximum(start, end))
            return moved, (abs(moved - t) > near).any(), left - 1

        share = jnp.nan_to_num(jnp.log(target / before) / jnp.log(after / before))
        t = lax.stop_gradient(start + (end - start) * jnp.clip(share, 0, 1))
        state = t, jnp.bool_(True), jnp.int32(accuracy(t.dtype).steps)
        t = lax.while_loop(lambda own: own[1] & (own[2] > 0), step, state)[0]
        # One more step has the derivative of the implicit function.
        return t + newton(t)
