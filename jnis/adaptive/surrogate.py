"""A polynomial control variate, for integrands so smooth and flat that no proposal helps them.

Any polygon's knots cost Sobol points more than it gains there. So the points stay plain, and a
polynomial of known mean takes out most of the integrand. Its coefficients form a tensor train,
which keeps their number linear in the dimension.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.selection import judge
from jnis.adaptive.shapes import Standard
from jnis.compiling import jit
from jnis.engine.pilot import usable
from jnis.engine.sums import Batch
from jnis.numerics import dot, fold, log_standard_normal, normal_tails, settle
from jnis.pytree import stacked
from jnis.weights import effective_size, relative_terms

MAX_DIM = 12
_SWEEPS = 8
_FLAT = 0.2  # the effective share of plain points from which a fit is tried
_GAIN = 30  # what the fit must do to the variance of a round that it has not seen


class Sighting(NamedTuple):
    """Pilot points `(..., d, m)`, and the integrand over N(0, I)'s density at them `(..., m)`."""

    z: Array
    values: Array
    log_scales: Array  # the integrand is `values * exp(log_scales)`


@jit
def sight(z: Array, log_proposal: Array, batch: Batch) -> Sighting:
    """What a round shows of the first output."""
    values, log_weights = usable(batch)
    return Sighting(z, values[0], log_weights + log_proposal - log_standard_normal(z))


class Surrogate(Standard):
    """N(0, I), with a polynomial in `Φ(z)` as its control."""

    cores: Array  # (d, R, B, R): for each axis, a matrix of Legendre series

    def control(self, z: Array) -> Array:
        """The polynomial less its mean."""

        def evaluate(z: Array) -> Array:
            # Every Legendre polynomial but the first has mean 0, so one more point gives the mean.
            bases = _legendre(z, self.cores.shape[2])
            first = np.arange(bases.shape[1])[:, None] == 0
            bases = jnp.concatenate([bases, jnp.ones_like(bases[..., :1]) * first], -1)
            values = _products(self.cores, bases)[0][0]
            return values[:-1] - values[-1]

        return lax.cond(self.cores.any(), evaluate, lambda z: jnp.zeros_like(z[0]), z)


def _legendre(z: Array, count: int) -> Array:
    """Orthonormal polynomials of each coordinate's place in the unit cube, `(d, count, m)`."""
    t = settle(2 * normal_tails(z)[0] - 1)

    def step(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        last, now = pair
        return (now, ((2 * n + 1) * t * now - n * last) / (n + 1)), now * jnp.sqrt(2 * n + 1)

    degrees = jnp.arange(count, dtype=z.dtype)
    return lax.scan(step, (jnp.zeros_like(t), jnp.ones_like(t)), degrees)[1].swapaxes(0, 1)


def _end(cores: Array, bases: Array) -> Array:
    """The vector `(R, m)` at either end of the train."""
    return jnp.zeros((cores.shape[1], bases.shape[2]), cores.dtype).at[0].set(1)


def _advance(core: Array, basis: Array, right: Array) -> Array:
    """One axis's matrix at every point, times the vectors `(R, m)`."""
    rank = len(core)
    matrices = dot(core.swapaxes(1, 2).reshape(rank * rank, -1), basis).reshape(rank, rank, -1)
    return fold(jnp.add, matrices * right, 1)


def _products(cores: Array, bases: Array) -> tuple[Array, Array]:
    """The product of all axes' matrices `(R, m)`, and for each axis that of those after it."""
    return lax.scan(
        lambda right, own: (_advance(*own, right), right),
        _end(cores, bases),
        (cores, bases),
        reverse=True,
    )


def _fit(bases: Array, target: Array, rank: int) -> Array:
    """Alternating least squares: solve for one axis at a time, back and forth."""
    dim, count, _ = bases.shape

    # A prior under which coefficients fall with the degree. It fades as the misfit does.
    roughness = np.tile(np.repeat(np.geomspace(0.01, 1e5, count, dtype=target.dtype), rank), rank)

    def solve(state: tuple[Array, Array], own: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        (left, misfit), (basis, right, is_last) = state, own
        features = settle((left[:, None, None] * basis[:, None] * right).reshape(-1, len(target)))
        gram = dot(features, features.T)
        ridge = jnp.trace(gram) / len(gram) * (misfit * roughness + 100 * np.finfo(gram.dtype).eps)
        factor = jax.scipy.linalg.cho_factor(gram + jnp.diag(ridge))
        core = jax.scipy.linalg.cho_solve(factor, dot(features, target))
        misfit = ((dot(core, features) - target) ** 2).sum() / (target**2).sum()
        core = core.reshape(-1, rank)
        # Orthonormal columns keep the next axis's problem well conditioned.
        core = jnp.where(is_last, core, jnp.linalg.qr(core)[0]).reshape(rank, count, rank)
        return (_advance(core.T, basis, left), misfit), core.T

    def sweep(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cores, misfit = state
        ordered = jnp.where(number % 2, bases[::-1], bases)
        axes = (ordered, _products(cores, ordered)[1], np.arange(dim) == dim - 1)
        (_, misfit), cores = lax.scan(solve, (_end(cores, bases), misfit), axes)
        return cores[::-1], misfit

    # The start resembles the powers of the coordinates' sum.
    row, degree, column = np.ogrid[:rank, :count, :rank]
    start = np.tile((degree == row - column) * 0.5**degree, (dim, 1, 1, 1)).astype(target.dtype)
    return lax.fori_loop(0, _SWEEPS, sweep, (start, jnp.ones((), target.dtype)))[0]


@jit
def fit_surrogate(rounds: Sighting, wanted: Any) -> Surrogate:
    """A stack of one. It is 0 unless it does well on the first round, whose points are plain."""
    dim = rounds.z.shape[1]
    rank, count = {1: (1, 16), 2: (4, 10), 3: (4, 10)}.get(dim, (3, 8))
    nothing = jnp.zeros((dim, rank, count, rank), rounds.z.dtype)
    plain = rounds.values[:1], rounds.log_scales[0]

    def attempt() -> Array:
        most = 256 * max(dim, 8)
        z = rounds.z[1:].swapaxes(0, 1).reshape(dim, -1)[:, :most]
        target, _ = relative_terms(*(part[1:].ravel()[:most] for part in rounds[1:]))
        cores = _fit(_legendre(z, count), target, rank)
        control = Surrogate(None, cores).control(rounds.z[0])
        before, after = jax.vmap(lambda own: judge(*plain, own, False).variance)(
            control * np.array([[0], [1]], control.dtype)
        )
        return jnp.where(_GAIN * after < before, cores, 0)

    flat = effective_size(abs(relative_terms(*plain)[0][0])) > _FLAT * rounds.z.shape[-1]
    return stacked(Surrogate(jnp.int32(0), lax.cond(wanted & flat, attempt, lambda: nothing)))
