"""Fit a frame or a triangular map to one round.

The round's points carry two sets of weights: w, those of the target, and v, those of the density
being fitted. Every statistic is taken of `w - v`, so its noise fades as the fit improves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import (
    BEND,
    PER_LEADER,
    Residuals,
    TriangularMap,
    allowed,
    normal_heights,
)
from jnis.automatic.settings import CLEAR, ELITE, LEAST_STEP
from jnis.core.binning import binned_by_row
from jnis.core.inputs import real_dtype
from jnis.core.numerics import SECOND, dot, fold, largest, total
from jnis.core.pytree import either
from jnis.core.tables import lookup
from jnis.core.types import Count, PyTree

# The longest step on one axis, as the root of a chi-square distance: of the clear part, and of the
# rest. The second keeps one heavy point from undoing the fit.
TRUST = (0.8, 0.2)
# What principal axes tell counts this much: a model's structure mostly follows its own coordinates.
_PRINCIPAL = 0.7
# Of tempering: close together where the choice matters, and then down to a millionth.
_POWERS = 0.5 ** np.array([0, 1, 2, 3, 4, 6, 8, 11, 15, 20])


class Weighted(NamedTuple):
    """Points with both sets of weights, each summing to 1."""

    z: Array  # (d, m)
    weights: Array  # (2, m): w, and then v

    @property
    def excess(self) -> Array:
        """`w - v`."""
        return self.weights[0] - self.weights[1]


def normalized(weights: Array) -> tuple[Array, Array]:
    """Rows that sum to 1 unless they are 0, and their sums."""
    sums = total(weights)
    return weights / jnp.where(sums > 0, sums, 1)[..., None], sums


def tempered(log_target: Array, log_own: Array, count: Count) -> tuple[Array, Array]:
    """Both sets of weights, with w moved towards v until enough of `count` points are effective.

    Also returns the power that is left on the target.
    """
    powers = np.append(_POWERS, 0).astype(log_own.dtype)[:, None]
    floored = jnp.maximum(log_own, -200)
    logs = jnp.where(powers == 0, log_own, floored + powers * (log_target - floored))
    tops = jnp.maximum(logs.max(1, keepdims=True), np.finfo(logs.dtype).min)
    weights = normalized(jnp.exp(logs - tops))[0]
    squares = total(weights**2)
    wanted = jnp.clip(ELITE * count, 40, 0.4 * count)
    # If few points have any weight at all, half of those have to do.
    enough = squares <= jnp.maximum(1 / wanted, 2 * squares[-2])
    best = len(_POWERS) - lax.reduce_max(jnp.where(enough, np.arange(len(powers))[::-1], 1), (0,))
    return weights[jnp.stack([best, len(_POWERS)])], lookup(powers[:, 0], best)


def garrote(deviation: Array, noise: Array) -> Array:
    """The factor that shrinks a deviation: 0 within its noise, and near 1 far outside it."""
    return jnp.where(deviation**2 > noise, 1 - noise / deviation**2, 0)


def inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor. It is triangular, so it respects the order of terms.

    It takes one matrix: on a CPU, two batched factorizations can wait on each other for ever.
    """
    root, eye = lax.linalg.cholesky(matrix, symmetrize_input=False), np.eye(len(matrix))
    return lax.linalg.triangular_solve(root, eye.astype(root.dtype), left_side=True, lower=True)


def _inverse_roots(matrices: Array) -> Array:
    """`inverse_root` of a stack of small matrices, by Gaussian elimination.

    This runs in every round. LAPACK would wake BLAS's threads, which then spin until the next.
    """
    rows = np.arange(matrices.shape[-1], dtype=np.int32)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = lax.dynamic_index_in_dim(both, k, -2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, -1, allow_negative_indices=False)
        return both - jnp.where(rows > k, row[..., : len(rows)].mT / pivot, 0) * row

    eye = np.eye(len(rows), dtype=matrices.dtype)
    both = jnp.concatenate([matrices, np.broadcast_to(eye, matrices.shape)], -1)
    upper, unmix = jnp.split(lax.fori_loop(np.int32(0), len(rows), eliminate, both), 2, -1)
    return unmix * lax.rsqrt((upper * eye).sum(-1, keepdims=True))


def refitted_frame(frame: Frame, points: Weighted, count: Count) -> tuple[Frame, Array]:
    """`frame` moved to the target's moments, as far as they can be told from its own.

    Also returns the squared length of the move.
    """
    y, dim = frame.whiten(points.z), len(points.z)
    # One heavy point would stand out as an axis of its own.
    capped = normalized(jnp.minimum(points.weights, 1 / dim))[0]
    means = dot(capped, y.T)
    moments = dot(y * capped[:, None], y.T) - means[..., None] * means[:, None]
    squares = total(jnp.vstack([points.weights, points.excess]) ** 2)
    # Few hits among many points mean a small target, though they cannot show its shape.
    zoom = jnp.minimum(16 / (squares[:2] * count), 1)[:, None, None] ** (2 / dim)
    shrinkage = (1 / (1 + 1 / (squares[:2] * (dim + 2))))[:, None, None]
    moments = (1 - shrinkage) * moments + shrinkage * zoom * np.eye(dim, dtype=y.dtype)
    unmix = inverse_root(moments[1])
    axes, variances = lax.linalg.eigh(dot(dot(unmix, moments[0]), unmix.T))
    logs = jnp.log(jnp.maximum(variances, 1e-6))
    # Noise alone spreads the eigenvalues over a band (Marchenko and Pastur). Their mean is surer.
    level = logs.mean()
    band = jnp.minimum(4 * dim * squares[2], 1)
    logs = level * garrote(level, band / dim**2) + (logs - level) * garrote(logs - level, band)
    gap = dot(means[0], axes) - jnp.exp(logs / 2) * dot(means[1], axes)
    length = (gap**2 * jnp.exp(-logs)).sum()
    mean = dot(axes, gap) * garrote(jnp.sqrt(length), dim * squares[2])
    length = (mean**2 + logs**2 / 2).sum()
    # On an improper target a frame grows until rounding flattens its points. It then stays.
    still = 0.0, np.eye(dim, dtype=y.dtype), 0.0
    return frame.moved(*either(length < np.inf, (mean, axes, logs / 2), still)), length


def ordered(frame: Frame, points: Weighted) -> Frame:
    """`frame` made triangular, led by the axes that tell most of the others' means or scales.

    Those are the coordinates, or else the frame's principal axes if they tell clearly more.
    """
    dim, (target, _), excess = len(points.z), points.weights, points.excess
    # Unequal factors keep the axes of a round frame from falling to rounding.
    uneven = frame.root * np.linspace(1, 1.01, dim, dtype=excess.dtype)[:, None]
    principal = lax.linalg.eigh(dot(uneven, uneven.T), symmetrize_input=False)[0]
    axes, y = jnp.vstack([np.eye(dim, dtype=excess.dtype), principal.T]), frame.whiten(points.z)
    # Each coordinate, and what all the others do not predict of it.
    rows = dot(axes, jnp.stack([frame.root, frame.inverse.T]))
    own, rest = dot(rows * lax.rsqrt(total(rows**2))[..., None], y)
    causes = jnp.stack([jnp.minimum(own**2, 9), own])
    effects = jnp.stack([rest, jnp.log(rest**2 + 0.01)])
    causes, effects = (part - dot(part, target)[..., None] for part in (causes, effects))
    # Where the weights are nearly equal, the frame's own normal takes out most of the noise.
    signed = jnp.where(total(excess**2) < total(target**2) / 4, excess, target)
    (curved, scaled), noise = (
        dot(causes * signed, effects.mT),
        dot((causes * signed) ** 2, effects.mT**2),
    )
    curved, scaled = jnp.maximum(jnp.stack([curved, scaled]) ** 2 - 2 * CLEAR * noise, 0)
    pairs = np.kron(np.diag([1, _PRINCIPAL]), 1 - np.eye(dim)).astype(own.dtype)
    gains = total((scaled / 4 - jnp.log1p(-jnp.minimum(curved / 2, 0.99)) / 2) * pairs)
    taken = (np.arange(2 * dim) < dim) == (largest(gains, 1) < dim)
    order = largest(jnp.where(taken, gains, -1), dim)
    return frame.triangular(rows[0][order])


def _denoise() -> optax.GradientTransformationExtraArgs:
    """Shorten each component of a natural gradient by its `noise`, and each axis's step to trust.

    The `crowding` is the number of coefficients for each effective point. The greater it is, the
    more noise a step could add.
    """

    def update(
        slopes: PyTree,
        state: optax.OptState,
        params: PyTree = None,
        *,
        noise: PyTree,
        crowding: Array,
    ) -> tuple[PyTree, optax.OptState]:
        def within(longest: float, step: Array) -> Array:
            return step * jnp.minimum(longest / jnp.sqrt(total(step**2)), 1)[..., None]

        def shortened(slope: Array, noise: Array) -> Array:
            clear = slope * garrote(slope, (CLEAR + 2 * jnp.log1p(crowding)) * noise)
            doubtful = (slope - clear) * LEAST_STEP / (1 + crowding)
            return within(TRUST[0], clear) + within(TRUST[1], doubtful)

        return jax.tree.map(shortened, slopes, noise), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


OPTIMIZER = _denoise()


def _smooth_basis(count: int) -> np.ndarray:
    """Polynomials of rising degree on a polygon's inner knots, times the root of a normal's mass.

    They are orthonormal rows. The first three, for the mass, the mean and the scale, are left out:
    the shift and the stretch look after those.
    """
    v = np.linspace(-1, 1, count)[1:-1]
    rows = np.sqrt(normal_heights(count)[None, 1:-1].astype(float) + 1e-3)
    rows /= np.linalg.norm(rows)
    for _ in v[1:]:
        new = rows[-1] * v
        new -= rows.T @ (rows @ new)
        rows = np.vstack([rows, new / np.linalg.norm(new)])
    return np.pad(rows[3:], ((0, 0), (1, 1))).astype(real_dtype())


def _bend_slopes(at: Residuals, points: Weighted, noise: Array) -> tuple[Array, ...]:
    """For the shifts and the stretches: the gradient in orthonormal terms, its noise, those terms,
    and the size of a unit step on each axis."""
    features, both, second = at.features, dot(np.full(2, 0.5, noise.dtype), points.weights), SECOND
    (dim, _), count, room = at.v.shape, len(features), 1 - at.v**2
    # Bounded stand-ins for t and t², and how they respond to a shift and a stretch.
    moments = jnp.where(second, at.v**2 / 2, at.v)
    rates = room * jnp.where(second, at.v**2, jnp.sqrt(room / BEND))
    squeezes = jnp.where(second, 1, jnp.exp(at.log_squeeze))
    mean, square, rate, typical = dot(jnp.stack([moments, moments**2, rates, squeezes**2]), both)
    spread = jnp.sqrt(square - mean**2)
    # In a funnel, the narrow end says most about the shifts.
    heaviest = jnp.where(second[:, 0], 1, fold(jnp.maximum, squeezes[0] ** 2 / typical[0, :, None]))
    grams = dot((features * (heaviest * both)[:, None]).reshape(2 * count, -1), features.T)
    ridge = (noise + 1e-4) * np.eye(count, dtype=grams.dtype)
    unmix = _inverse_roots(grams.reshape(2, count, count) + ridge)
    basis = dot(unmix, features)
    pulls = (moments - mean[..., None]) * squeezes * points.excess
    scale = 1 / (spread * jnp.sqrt(typical))[..., None]
    slopes = jnp.where(allowed(dim, count // PER_LEADER), dot(pulls, basis.mT) * scale, 0)
    return (
        slopes,
        dot(pulls**2, basis.mT**2) * scale**2,
        unmix,
        scale * (spread**2 / rate)[..., None],
    )


def binned(own: TriangularMap, at: Residuals, weights: Array) -> Array:
    """The points' weights, shared between the two nearest knots of each axis."""
    cell, fraction = own.cells(at.v)
    shared = jnp.where(SECOND, fraction, 1 - fraction) * weights
    return binned_by_row(cell.astype(np.int32) + SECOND, shared, own.heights.shape[1])


def _polygon_slopes(
    own: TriangularMap, at: Residuals, excess: Array, noise: Array
) -> tuple[Array, Array]:
    """For the polygons: the gradient in orthonormal terms, and a unit step at each knot."""
    count, excess = own.heights.shape[1], binned(own, at, excess)
    masses = own.heights * (2 / (count - 1)) + jnp.maximum(excess, 0) / 2
    units = (masses + noise + 100 * np.finfo(noise.dtype).eps) ** -0.5
    return dot(excess * units, _smooth_basis(count).T), units


def improved(own: TriangularMap, at: Residuals, points: Weighted, emphasis: Array) -> TriangularMap:
    """One natural-gradient step on the polygons, and with an `emphasis` on some points on the
    shifts and the stretches."""
    noise, count = total(points.excess**2), own.heights.shape[1]
    bends, noises, unmix, bend_units = _bend_slopes(
        at, points._replace(weights=normalized(points.weights * emphasis)[0]), noise
    )
    heights, units = _polygon_slopes(own, at, points.excess, noise)
    slopes = bends, heights
    crowding = (bends.size / 2 + heights.size) * total(points.weights[0] ** 2)
    (bends, heights), _ = OPTIMIZER.update(
        slopes, OPTIMIZER.init(slopes), noise=(noises, noise), crowding=crowding
    )
    factors = jnp.clip(dot(heights, _smooth_basis(count)) * units, -0.75, 3)
    steps = dot(bend_units * bends, unmix), own.heights * factors
    steps = jax.tree.map(lambda step: jnp.where(jnp.isfinite(step), step, 0), steps)
    coefficients, heights = optax.apply_updates((own.coefficients, own.heights), steps)
    return own.replace(
        coefficients=coefficients, heights=heights / total(heights)[:, None] * ((count - 1) / 2)
    )
