"""Grow a sparse polynomial by least squares, after Blatman and Sudret.

Each step fits the terms, drops those that do not stand out from the noise, and adds the neighbours
of the others that match the residual best. The fit with the least leave-one-out error is kept.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.chaos.basis import Variables, products, tabulated
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.numerics import dot, largest
from jnis.core.pytree import either

MOST_POINTS = 4096
_MOST_TERMS, _POINTS_PER_TERM = 384, 3
_KEPT = 0.8  # of the room for terms. The rest is for new ones
_SIGNIFICANT = 2.0**2  # the least square of a coefficient, over its variance
# The growth ends after this many steps in a row that leave more than this share of the error.
_PATIENCE, _GAINING = 3, 0.9
_MOST_STEPS = 16, 10  # of a first fit, and of one that goes on from it
# The room of a first fit, which costs a tenth of a full one and shows whether that could gain.
_FIRST_TERMS = 48


class Data(NamedTuple):
    """The first `length` of m points, at which `weights * polynomial` should match `targets`."""

    variables: Variables
    weights: Array  # (m,)
    targets: Array  # (k, m)
    length: Array


class Model(NamedTuple):
    """One set of terms for all outputs. The first is the constant."""

    terms: Array  # (T, d)
    size: Array  # how many are in use
    coefficients: Array  # (k, T)
    rows: Array  # (T, m): the terms at the points, times their weights
    solver: Array  # (T, m): gives the coefficients from any targets
    residuals: Array  # (k, m): each point's, from a fit without it
    errors: Array  # (k,): their mean square, raised for the luck of choosing the terms

    def linear_in(self, targets: Array) -> Array:
        """The coefficients, with the derivative of the `targets` that they were fitted to."""
        return self.coefficients + dot(targets - lax.stop_gradient(targets), self.solver.T)

    def residuals_of(self, targets: Array) -> Array:
        """The residuals, likewise."""
        changes = targets - lax.stop_gradient(targets)
        return self.residuals + changes - dot(dot(changes, self.solver.T), self.rows)

    def mean(self, targets: Array, count: Array) -> Array:
        """The polynomial's known mean, and the average of what it leaves of `count` targets.

        That is zero under even weights. Under others it holds whatever the fit has passed over.
        """
        coefficients = self.linear_in(targets)
        used = np.arange(targets.shape[1]) < count
        left = jnp.where(used, targets - dot(coefficients, self.rows), 0)
        return coefficients[:, 0] + left.sum(1) / count

    def shares(self, count: Array) -> Array:
        """Each target's share in that mean."""
        even = ((np.arange(self.rows.shape[1]) < count) / count).astype(self.rows.dtype)
        return even + self.solver[0] - dot(dot(self.rows, even), self.solver)

    def is_cramped(self, count: Array) -> Array:
        """Whether it is a first fit that has used most of its room, where the points allow more."""
        return (self.size > _KEPT**2 * _FIRST_TERMS) & (count > _POINTS_PER_TERM * _FIRST_TERMS)

    def optimism(self, count: Array) -> Array:
        """By how much the residuals' squares fall short of those at new points."""
        return (1 + 2 * self.size / count).astype(self.errors.dtype)


def capacity(count: int) -> int:
    """Of the arrays that hold so many points. A few sizes share their compiled code."""
    return next((own for own in (256, 1024, 2048) if count <= own), MOST_POINTS)


def _fitted(rows: Array, terms: Array, size: Array, data: Data) -> tuple[Model, Array]:
    """Also returns the residuals of the fit itself."""
    gram, eye = dot(rows, rows.T), np.eye(len(rows), dtype=rows.dtype)
    units = jnp.where(jnp.diagonal(gram) > 0, lax.rsqrt(jnp.diagonal(gram)), 0)
    ridge = jnp.where(units > 0, 100 * np.finfo(rows.dtype).eps, 1)
    root = lax.linalg.cholesky(gram * units * units[:, None] + ridge * eye, symmetrize_input=False)
    unmix = lax.linalg.triangular_solve(root, eye, left_side=True, lower=True) * units
    solver = dot(dot(unmix.T, unmix), rows)
    coefficients = dot(data.targets, solver.T)
    coefficients += dot(data.targets - dot(coefficients, rows), solver.T)
    own = data.targets - dot(coefficients, rows)
    residuals = own / jnp.maximum(1 - (solver * rows).sum(0), 1e-3)
    model = Model(
        terms, size, coefficients, rows, solver, residuals, (residuals**2).sum(1) / data.length
    )
    return model._replace(errors=model.errors * model.optimism(data.length)), own


def _grown(
    model: Model, own: Array, noise: Array, table: Array, degrees: Array, room: Array
) -> tuple[Array, Array]:
    """The next terms and their number, from the fit's `own` residuals and their mean square."""
    (most, dim), rows, slots = model.terms.shape, model.rows, np.arange(len(model.rows))
    ratios = (model.coefficients**2 / noise[:, None]).max(0) / (model.solver**2).sum(1)
    ratios = jnp.where(slots < model.size, jnp.log1p(ratios.at[0].set(np.inf)), -1)
    # Terms that differ by rounding alone must keep their order.
    order = largest(lax.reduce_precision(ratios.astype(np.float32), 8, 10), most)
    kept = jnp.minimum((ratios > np.log1p(_SIGNIFICANT)).sum(), _KEPT * room).astype(np.int32)
    # A term times a low polynomial of one axis is mostly the term with that degree raised.
    factors = table[:, 1:3].reshape(2 * dim, -1)
    matches = lax.map(lambda own: dot(rows * own, factors.T) ** 2, own * lax.rsqrt(noise)[:, None])
    scores = matches.sum(0) / dot(rows**2, factors.T**2)
    steps = np.kron(np.eye(dim, dtype=np.int32), np.array([[1], [2]], np.int32))
    allowed = model.terms.repeat(2, 1) + steps.sum(1, dtype=np.int32) <= degrees.repeat(2)
    # Different terms have different sums of these, but for a chance of one in 2^32.
    primes = np.random.default_rng(0).integers(2**32, size=dim, dtype=np.uint32)
    names = (model.terms.astype(np.uint32) * primes).sum(1, dtype=np.uint32)
    near = names[:, None] + (steps.astype(np.uint32) * primes).sum(1, dtype=np.uint32)
    known = (near[..., None] == jnp.where(slots < model.size, names, 0)).any(-1)
    scores = jnp.where(allowed & ~known & (scores > 0), scores, -1).astype(np.float32).ravel()
    best = largest(lax.reduce_precision(scores, 8, 10), 2 * most)
    repeated = (
        (near.ravel()[best, None] == near.ravel()[best]) & np.tri(2 * most, k=-1, dtype=bool)
    ).any(1)
    new = (scores[best] > 0) & ~repeated
    best = best[largest(new, most)]
    added = model.terms[best // (2 * dim)] + jnp.asarray(steps)[best % (2 * dim)]
    size = jnp.minimum(kept + jnp.minimum(new.sum(), jnp.maximum(2 * dim, kept)), room)
    terms = jnp.where((slots < kept)[:, None], model.terms[order], jnp.roll(added, kept, 0))
    return terms * (slots < size)[:, None], size.astype(np.int32)


def fitted(data: Data, wanted: Array, first: Model | None = None) -> Model:
    """The best short polynomial, or the best that grows from such a `first` one.

    If it is not `wanted`, its errors are infinite.
    """
    (width, length), (table, degrees) = data.targets.shape, tabulated(data.variables)
    used, dtype = np.arange(length) < data.length, table.dtype
    most = _FIRST_TERMS if first is None else min(length // _POINTS_PER_TERM, _MOST_TERMS)
    room = jnp.minimum(data.length // _POINTS_PER_TERM, most)
    targets = jnp.where(used & jnp.isfinite(data.targets), data.targets, 0)
    data = data._replace(targets=targets, weights=jnp.where(used, data.weights, 0))
    table = jnp.where(used, table, 0)
    floor = (30 * np.finfo(dtype).eps) ** 2 * (targets**2).sum(1) / data.length + np.finfo(
        dtype
    ).tiny

    def one_step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        terms, size, best, stale, number = state
        rows = products(table, terms) * data.weights * (np.arange(most) < size)[:, None]
        model, own = _fitted(rows, terms, size, data)
        noise = jnp.maximum(model.errors, floor)
        ratio = jnp.exp(jnp.log(noise / jnp.maximum(best.errors, floor)).mean())
        stale = jnp.where(
            (noise <= floor).all(), _PATIENCE, jnp.where(ratio < _GAINING, 0, stale + 1)
        )
        grown = _grown(model, own, noise, table, degrees, room)
        return *grown, either(ratio < 1, model, best), stale.astype(np.int32), number + 1

    terms, one = jnp.zeros((most, len(table)), np.int32), jnp.int32(1)
    size, steps = one, _MOST_STEPS[first is not None]
    if first is not None:
        terms, size = terms.at[:_FIRST_TERMS].set(first.terms), first.size
    shapes = (width, most), (most, length), (most, length), (width, length)
    zeros = (jnp.zeros(shape, dtype) for shape in shapes)
    none = Model._make([terms, one, *zeros, jnp.full(width, np.inf, dtype)])
    return lax.while_loop(
        lambda state: wanted & (state[3] < _PATIENCE) & (state[4] < steps),
        one_step,
        (terms, size, none, 0 * one, 0 * one),
    )[2]


@step(once=True)
def _padded(first: Model) -> Model:
    """With the room of a full fit."""
    extra = min(first.rows.shape[1] // _POINTS_PER_TERM, _MOST_TERMS) - _FIRST_TERMS
    terms, rows, solver = (
        jnp.pad(a, ((0, extra), (0, 0))) for a in (first.terms, first.rows, first.solver)
    )
    coefficients = jnp.pad(first.coefficients, ((0, 0), (0, extra)))
    return first._replace(terms=terms, coefficients=coefficients, rows=rows, solver=solver)


_fitted_on = step()(fitted)


def in_full(data: Data, first: Model, wanted: Array) -> Model:
    """A `first` fit, grown further if that is `wanted`."""
    return control.cond(wanted, lambda: _fitted_on(data, wanted, first), lambda: _padded(first))
