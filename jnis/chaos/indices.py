"""Sobol' indices from a polynomial's coefficients, and from pairs of points for its residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.chaos.regression import Model
from jnis.core.numerics import dot
from jnis.engine.scatter import GROUPS


class Indices(NamedTuple):
    """Rows `(2 + 2d, k)`: the mean, the variance, the first-order indices and the total ones."""

    value: Array
    contrasts: Array  # with a first axis: see `scatter`
    missed: Array  # the error from what the polynomial does not explain


def paired(a: Array, b: Array) -> Array:
    """Saltelli's design `(d, (d + 2) N)`: the points `a`, `b`, and `a` with each axis from `b`."""
    mixed = jnp.where(np.eye(len(a), dtype=bool)[..., None], b[:, None], a[:, None])
    return jnp.concatenate([a[:, None], b[:, None], mixed], 1).reshape(len(a), -1)


def _by_pairs(residuals: Array, dim: int) -> Array:
    """The residual's variance, and its first-order and total parts by Saltelli's and Jansen's
    formulas, in each of the groups of pairs: `(GROUPS, 1 + 2d, k)`."""
    own = residuals.reshape(len(residuals), dim + 2, GROUPS, -1)
    own -= own[:, :2].mean((1, 2, 3), keepdims=True)
    a, b, mixed = own[:, :1], own[:, 1:2], own[:, 2:]
    terms = jnp.concatenate([(a**2 + b**2) / 2, b * (mixed - a), (mixed - a) ** 2 / 2], 1)
    return terms.mean(-1).T


def indices(
    model: Model, targets: Array, count: Array, residuals: Array | None, rough: Array
) -> Indices:
    """Of a model of the first `count` `targets`. If it is `rough`, the `residuals` are at pairs."""
    varies, dim = model.terms > 0, model.terms.shape[1]
    alone = varies & (varies.sum(1, keepdims=True) == 1)
    members = jnp.hstack([varies.any(1, keepdims=True), alone, varies]).astype(targets.dtype).T
    noise = dot(members, (model.solver**2).sum(1))[:, None] * model.errors
    groups = jnp.zeros((GROUPS, *noise.shape), noise.dtype)
    if residuals is not None:
        # The noise of a coefficient adds to its square, and once more to the residual.
        groups = jnp.where(rough, _by_pairs(residuals, dim) - 2 * noise, 0)

    def of(coefficients: Array, left: Array) -> Array:
        parts = dot(members, coefficients.T**2) + left
        variance = parts[0] + jnp.where(rough, 0, jnp.maximum(unexplained, 0))
        return jnp.vstack(
            [coefficients[:, 0], variance, parts[1:] / jnp.where(parts[0] > 0, parts[0], 1)]
        )

    unexplained = model.errors / model.optimism(count) - 2 * noise[0]
    coefficients, left = model.linear_in(targets), groups.mean(0)
    value = of(coefficients, left)

    def contrasts(errors: Array, groups: Array) -> Array:
        group = np.arange(errors.shape[1]) * GROUPS // count == np.arange(GROUPS)[:, None]
        moves = dot(errors * group[:, None], model.solver.T) * model.optimism(count)
        moves = jnp.concatenate([moves, 0 * moves])
        shifts = (groups - groups.mean(0)) / (GROUPS * (GROUPS - 1)) ** 0.5
        slope = jax.linearize(of, *lax.stop_gradient((coefficients, left)))[1]
        return jax.vmap(slope)(moves, jnp.concatenate([0 * shifts, shifts]))

    variance = lax.stop_gradient(jnp.where(value[1] > 0, value[1], 1))
    # Without pairs, what is not explained may belong to any input or to none.
    missed = jnp.where(rough, noise, model.errors / 2)
    missed = jnp.vstack([0 * variance, missed[0], missed[1:] / variance])
    first, total = jnp.split(jnp.clip(lax.stop_gradient(value[2:]), 0, 1), 2)
    held = jnp.vstack([lax.stop_gradient(value[:2]), jnp.minimum(first, total), total])
    errors = model.residuals_of(targets)
    return Indices(held + (value - lax.stop_gradient(value)), contrasts(errors, groups), missed)
