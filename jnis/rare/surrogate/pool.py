"""Weighted points at which only the model is evaluated, and what they say of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.learners.fit import normalized
from jnis.automatic.proposals.maps import log_add
from jnis.core.numerics import dot, largest, log_standard_normal, normal_score, total
from jnis.core.pytree import either
from jnis.core.tables import lookup
from jnis.core.types import Boolean
from jnis.rare.planes import Planes
from jnis.rare.settings import DESCENT_STEPS, WIDEST
from jnis.rare.surrogate.process import Calls, Process
from jnis.rare.surrogate.settings import BATCH, CAUTION, DOUBTFUL

# The layer in which a sharp boundary is blurred, as a share of the usual depth of a failure.
BAND = 0.1


def spread(dim: int) -> float:
    """Of wide points, which reach about four deviations further than plain ones."""
    return (1 + 16 / dim) ** 0.5


class Pool(NamedTuple):
    """Points, with the model of the member that is the likeliest to fail at each."""

    z: Array
    weights: Array  # their sum over a region is its probability
    members: Array
    means: Array
    deviations: Array

    @property
    def probability(self) -> Array:
        """That the model fails."""
        return dot(self.weights, self.means <= 0)

    @property
    def band(self) -> Array:
        """A thin layer about the boundary that still holds many points."""
        near = self.weights * jax.nn.sigmoid(-2 * self.means / self.deviations)
        return BAND * dot(normalized(near)[0], abs(self.means)) + 1e-30

    def doubts(self, caution: float) -> Array:
        """About the chance that each sign is wrong, with `caution` times the deviations."""
        own = caution * self.deviations
        blurred = jnp.hypot(own, self.band)
        return jnp.exp(-((self.means / blurred) ** 2) / 2) * own / (2 * blurred)


def points(planes: Planes, u: Array) -> tuple[Array, Array]:
    """With their weights. Three quarters lie near the planes, an eighth is plain and one wide."""
    (dim, count), e = u.shape, normal_score(u, 1 - u)
    eighth, wide = np.arange(count) * 8 // count, spread(dim)
    z = jnp.where(eighth > 1, planes.draw(u), jnp.where(eighth == 0, e, wide * e))
    log_wide = log_standard_normal(z / wide) - log_standard_normal(z) - dim * float(np.log(wide))
    log_ratio = log_add(planes.log_ratio(z) + float(np.log(6)), log_add(log_wide, 0.0))
    return z, 8 * jnp.exp(-log_ratio) / count


def drawn(process: Process, planes: Planes, u: Array, inflation: Array) -> Pool:
    """At `points`, with the model's deviations times `inflation`."""
    z, weights = points(planes, u)
    means, deviations = process.predicted(z)
    members = jnp.argmin(means / deviations, 0)
    means, deviations = (jnp.take_along_axis(a, members[None], 0)[0] for a in (means, deviations))
    return Pool(z, weights, members, means, inflation * deviations)


def resampled(masses: Array, count: int, shift: Array) -> Array:
    """Indices in proportion to the masses, systematically."""
    ends = jnp.cumsum(masses)
    targets = (jnp.arange(count, dtype=masses.dtype) + shift) / count * ends[-1]
    return jnp.minimum(jnp.searchsorted(ends, targets, method="compare_all"), len(masses) - 1)


def _planes_at(process: Process, z: Array) -> tuple[Array, Array]:
    """The model's downhill directions, and how far along them its tangent planes fail."""
    means, pull_back = jax.vjp(lambda z: process.means(z).min(0), z)
    slopes = pull_back(jnp.ones_like(means))[0]
    steepness = jnp.sqrt(total(slopes**2, 0)) + 1e-30
    return -slopes / steepness, means / steepness


def replanned(process: Process, pool: Pool, old: Planes, shift: Array) -> Planes:
    """A normal across the model's slope at each of some points that may fail."""
    logs = jax.nn.log_sigmoid(-1.5 * pool.means / pool.deviations) + jnp.log(pool.weights)
    # Light regions get more than their share, so that they are not lost.
    masses = total(
        normalized(jnp.exp(np.array([[1], [0.5]], logs.dtype) * (logs - logs.max())))[0], 0
    )
    z = pool.z[:, resampled(masses, len(old.weights), shift)]
    downhill = _planes_at(process, z)[0]
    # On a curved boundary in many dimensions, one point's slope is mostly noise. So every other
    # normal lies at the mean of the points whose slopes are like its own.
    alike = normalized((dot(downhill.T, downhill) > 0.5).astype(z.dtype))[0].T
    pooled = np.arange(len(alike)) % 2 == 1
    z, downhill = (jnp.where(pooled, dot(own, alike), own) for own in (z, downhill))
    # In few dimensions a point is itself a good centre, and in many its noise must go.
    centres = downhill * total(downhill * z, 0) / (total(downhill**2, 0) + 1e-30)
    centres += (z - centres) * min(1.5 / len(z), 1)
    distances = jnp.sqrt(total(centres**2, 0))
    return either(
        distances > 0, old.replace(directions=(centres / distances).T, distances=distances), old
    )


def design_point(process: Process, planes: Planes, pool: Pool) -> tuple[Array, Array]:
    """The model's failing point nearest the origin, and the direction to it."""

    def nearer(_: Array, z: Array) -> Array:
        downhill, gaps = _planes_at(process, z)
        return z + (downhill * (total(downhill * z, 0) + jnp.clip(gaps, -1, 1)) - z) / 2

    z = lax.fori_loop(0, DESCENT_STEPS, nearer, planes.directions.T * planes.distances)
    downhill, gaps = _planes_at(process, z)
    z, failing = jnp.hstack([z, pool.z]), jnp.append(abs(gaps) < 0.01, pool.means <= 0)
    best = z[:, jnp.argmin(jnp.where(failing, total(z * z, 0), np.inf))]
    at_origin = process.means(0 * z[:, :1]).min() <= 0
    direction = jnp.where(at_origin, downhill[:, 0], best / jnp.sqrt(dot(best, best)))
    return jnp.where(failing.any(), best * ~at_origin, np.nan), direction


def model_error(process: Process, pool: Pool, key: Array) -> Array:
    """The root mean square change in the probability, over sample paths of the process."""
    masses, count = pool.weights * pool.doubts(1.5), DOUBTFUL
    chosen = resampled(masses, count, jnp.full((), 0.5, masses.dtype))
    own = jax.tree.map(lambda a: a[..., chosen], pool)
    matrix = process.correlations(own.z) * (own.members[:, None] == own.members)
    axes, variances = lax.linalg.eigh(matrix.astype(np.float32))
    noise = jax.random.normal(key, (count, count), np.float32)
    # The symmetric root, which rounding does not turn.
    paths = dot(axes * jnp.sqrt(jnp.maximum(variances, 0)), dot(axes.T, noise)).T * own.deviations
    fails = jax.nn.sigmoid(-2 * (own.means + jnp.vstack([0 * paths[:1], paths])) / pool.band)
    changes = dot(fails[1:] - fails[0], own.weights / masses[chosen]) * total(masses) / count
    return jnp.where(total(masses) > 0, jnp.sqrt((changes**2).mean()), 0)


def most_telling(process: Process, pool: Pool, calls: Calls, shift: Array) -> Array:
    """The next batch: each point in turn is the one that settles the most doubt that is left.

    Half of the doubt counts by its probability, and half by the root of that, which explores.
    """
    reach = jnp.maximum(WIDEST, jnp.sqrt(-3 * jnp.log(pool.probability)))
    barred = in_faulty_cells(calls, pool.z) | (abs(pool.z).max(0) > reach)
    doubts = pool.doubts(CAUTION) * ~barred + 1e-30
    logs = log_standard_normal(pool.z)
    masses = jnp.stack([doubts, doubts * jnp.exp((logs.max() - logs) / 2)]) * pool.weights
    masses = total(normalized(masses)[0], 0)
    # However few points hold the doubt, there must be enough different ones for a batch.
    first = largest(jnp.log(masses), 2 * BATCH)
    z = pool.z[
        :, resampled(masses.at[first].add(4 / DOUBTFUL, unique_indices=True), DOUBTFUL, shift)
    ]

    same = z[0, :, None] == z[0]  # a point may have been resampled several times

    def choose(carried: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        matrix, taken = carried
        variances = jnp.maximum(jnp.diagonal(matrix), 0.05)
        gains = jnp.where(taken, -1, jnp.nan_to_num(total(matrix**2) / (variances + 0.05)))
        best = jnp.argmax(lax.reduce_precision(gains.astype(np.float32), 8, 10))
        column = matrix[best] * lax.rsqrt(variances[best])
        return (matrix - column * column[:, None], taken | same[best]), best

    start = 0.95 * process.correlations(z) + 0.05 * same, jnp.zeros(len(same), bool)
    return lookup(z.T, lax.scan(choose, start, length=BATCH)[1]).T


def in_faulty_cells(calls: Calls, z: Array, safe: Boolean = False) -> Array:
    """Whether the call nearest to each point gave NaN.

    Calls are few where the model is `safe`. There one stands only for the points beyond it.
    """

    def by_nearest() -> Array:
        squares = jnp.where(calls.made, total(calls.z**2, 0), np.inf)[:, None] - 2 * dot(
            calls.z.T, z
        )
        nearest = jnp.argmin(squares, 0)
        own = calls.z[:, nearest]
        return ~calls.sound[nearest] & ~(safe & (total((z - own) * own, 0) < 0))

    return lax.cond(
        (calls.sound == calls.made).all(), lambda: jnp.zeros(z.shape[1], bool), by_nearest
    )
