"""A polynomial control variate, for integrands so smooth and flat that no proposal helps them.

Any polygon's knots cost Sobol points more than it gains there. So the points stay plain, and a
polynomial of known mean takes out most of the integrand. Its coefficients form a tensor train,
which keeps their number linear in the dimension.
"""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax import Array

from jnis.arrays import put, repeat, scan, solve, xp
from jnis.automatic.candidates.plain import Plain
from jnis.numerics import dot, fold, log_standard_normal, normal_tails, settle
from jnis.weights import relative_terms

if TYPE_CHECKING:
    from jnis.automatic.learn import Pilot

_MAX_DIM = 12
_RANK = 3  # enough for a function of a sum, such as a plane wave
_DEGREES = (8, 16)  # the least and most on an axis,
_ALL_DEGREES = 48  # and between those, over all axes
_SWEEPS = 8
_POINTS = 2048
_FLAT = 0.2  # the effective share of plain points from which a fit is tried


class Polynomial(Plain):
    """N(0, I), with a polynomial in `Φ(z)` as its control."""

    cores: Array  # (d, R, B, R): for each axis, a matrix of Legendre series

    @classmethod
    def suits(cls, pilot: "Pilot") -> Any:
        return 1 < pilot.dim <= _MAX_DIM and pilot.single and pilot.plain_share() > _FLAT

    @classmethod
    def fit(cls, pilot: "Pilot") -> Self:
        pool = pilot.pool
        z, signs, logs = (
            pool.flat(part)[..., :_POINTS]
            for part in (pool.z, xp.sign(pool.values), pool.log_weights + pool.log_proposal)
        )
        target = relative_terms(signs, logs - log_standard_normal(z))[0]
        degrees = int(np.clip(_ALL_DEGREES // pilot.dim, *_DEGREES))
        return cls(_fit(legendre(2 * normal_tails(z)[0] - 1, degrees), target))

    def weigh(self, z: Array) -> tuple[Array, Array]:
        # Every Legendre polynomial but the first has mean 0, so one more point gives the mean.
        bases = legendre(2 * normal_tails(z)[0] - 1, self.cores.shape[2])
        first = np.arange(bases.shape[1])[:, None] == 0
        bases = xp.concatenate([bases, xp.ones_like(bases[..., :1]) * first], -1)
        values = _products(self.cores, bases)[0][0]
        return self.log_prob(z), values[:-1] - values[-1]


def legendre(t: Array, count: int) -> Array:
    """Orthonormal polynomials of coordinates `(d, m)` in [-1, 1], as `(d, count, m)`."""
    t = settle(t)
    rows = [xp.ones_like(t), t]
    for n in range(1, count - 1):
        rows.append((2 * n + 1) / (n + 1) * t * rows[-1] - n / (n + 1) * rows[-2])
    return settle(xp.stack([row * (2 * n + 1) ** 0.5 for n, row in enumerate(rows)], 1))


def _end(cores: Array, bases: Array) -> Array:
    """The vector `(R, m)` at either end of the train."""
    return put(xp.zeros((cores.shape[1], bases.shape[2])), 0, 1)


def _advance(core: Array, basis: Array, right: Array) -> Array:
    """One axis's matrix at every point, times the vectors `(R, m)`."""
    rank = len(core)
    matrices = dot(core.swapaxes(1, 2).reshape(rank * rank, -1), basis).reshape(rank, rank, -1)
    return fold(xp.add, matrices * right, 1)


def _products(cores: Array, bases: Array) -> tuple[Array, Array]:
    """The product of all axes' matrices `(R, m)`, and for each axis that of those after it."""
    whole, after = scan(
        lambda right, own: (_advance(own[0], own[1], right), right),
        _end(cores, bases),
        (cores[::-1], bases[::-1]),
    )
    return whole, after[::-1]


def _fit(bases: Array, target: Array) -> Array:
    """Alternating least squares: solve for one axis at a time, back and forth."""
    (dim, count, _), rank = bases.shape, _RANK

    # A prior under which coefficients fall with the degree. It fades as the misfit does.
    roughness = np.tile(np.repeat(np.geomspace(0.01, 1e5, count, dtype=target.dtype), rank), rank)

    def one_axis(state: tuple[Array, Array], own: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        (left, misfit), (basis, right, is_last) = state, own
        features = settle((left[:, None, None] * basis[:, None] * right).reshape(-1, len(target)))
        gram = dot(features, features.T)
        ridge = xp.trace(gram) / len(gram) * (misfit * roughness + 100 * np.finfo(gram.dtype).eps)
        core = solve(gram + xp.diag(ridge), dot(features, target))
        misfit = ((dot(core, features) - target) ** 2).sum() / (target**2).sum()
        core = xp.nan_to_num(core).reshape(-1, rank)
        # Orthonormal columns keep the next axis's problem well conditioned.
        core = xp.where(is_last, core, xp.linalg.qr(core)[0]).reshape(rank, count, rank)
        return (_advance(core.T, basis, left), misfit), core.T

    def sweep(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cores, misfit = state
        ordered = xp.where(number % 2, bases[::-1], bases)
        axes = (ordered, _products(cores, ordered)[1], np.arange(dim) == dim - 1)
        (_, misfit), cores = scan(one_axis, (_end(cores, bases), misfit), axes)
        return cores[::-1], misfit

    # The start resembles the powers of the coordinates' sum.
    row, degree, column = np.ogrid[:rank, :count, :rank]
    start = np.tile((degree == row - column) * 0.5**degree, (dim, 1, 1, 1)).astype(target.dtype)
    return repeat(_SWEEPS, sweep, (xp.asarray(start), xp.ones((), target.dtype)))[0]
