"""Fit the candidate proposals for a rare event."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.candidates import (
    DEFENSIVE_SHARE,
    aligned_frame,
    cluster_mixture,
    fit_polygon,
    knot_count,
    pool_points,
    principal,
)
from jnis.adaptive.clusters import responsibilities, screened, shrunk
from jnis.adaptive.normals import Frames, NormalMixture, join
from jnis.adaptive.shapes import Choice, FramedPolygon, standard
from jnis.compiling import jit
from jnis.estimators.least_squares import regress
from jnis.numerics import dot, log_standard_normal, settle
from jnis.pytree import stacked, take
from jnis.rare.levels import Descent
from jnis.rare.shapes import BentFrames, Modes, Radial, polar
from jnis.weights import effective_size

NAMES = ("none", "modes", "product", "whitened", "mixture", "radial")


def _group(clusters: NormalMixture, most: int) -> Array:
    """Which of `most` modes each cluster is in. The heaviest lead, and take in those near them."""
    means = clusters.frames.mean
    directions = means / (jnp.linalg.norm(means, axis=1, keepdims=True) + 1e-9)
    cosines = dot(directions, directions.T)

    def lead(free: Array, _: None) -> tuple[Array, Array]:
        leader = jnp.argmax(free)
        closeness = jnp.where(free[leader] > 2e-3, cosines[leader], -2)
        return jnp.where(closeness > 0.6, 0, free).at[leader].set(0), closeness

    _, closeness = lax.scan(lead, clusters.weights, length=most)
    return (jnp.argmax(closeness, 0) == np.arange(most)[:, None]).astype(means.dtype)


def _fit_margin(features: Array, margin: Array, near: Array) -> tuple[Array, Array]:
    """The slopes of `g` on `features`, and a slope's variance for a feature of unit variance."""
    slopes = regress(features, margin, near)
    residual = jnp.where(near > 0, margin, 0) - dot(slopes, features)
    residual -= dot(residual, near)
    spare = jnp.maximum(effective_size(near) - len(features), 1)
    return slopes, dot(residual**2, near) / spare


def _mode_frame(z: Array, weights: Array, margin: Array, near: Array) -> BentFrames:
    """A frame whose first axis crosses this mode's boundary, bent to follow it."""
    dim, ess = len(z), effective_size(weights)
    mean = dot(z, weights)
    slope, noise = _fit_margin(z, margin, near)
    # Take the direction from g's slope or from the mode's centre, whichever is known better.
    sharper = (noise / dot(slope, slope) < 1 / (ess * dot(mean, mean))) & (dot(slope, mean) < 0)
    direction = jnp.where(sharper, -slope, mean + 1e-9)
    first = np.arange(dim) == 0
    mirror = direction / jnp.linalg.norm(direction) + jnp.where(direction[0] < 0, -1, 1) * first
    turn = settle(np.eye(dim, dtype=z.dtype) - 2 * mirror[:, None] * mirror / dot(mirror, mirror))
    centre, lengths = dot(turn, mean), jnp.ones(dim)
    if dim > 1:
        across = settle((dot(turn, z) - centre[:, None])[1:] * jnp.sqrt(weights))
        rest = principal(
            take(screened(centre[None, 1:], dot(across, across.T)[None], ess[None]), 0)
        )
        spreads = jnp.linalg.norm(rest.root, axis=0)
        centre = centre.at[1:].set(rest.mean)
        lengths = lengths.at[1:].set(spreads ** jnp.where(spreads < 1, 0.75, 1.25))
        axes = jnp.concatenate([turn[:, :1], dot(turn[:, 1:], rest.root / spreads)], 1)
    else:
        axes = turn
    flat = Frames(dot(turn, centre), axes * lengths, (axes / lengths).T, jnp.log(lengths).sum())

    y = settle(flat.whiten(z))
    slopes, noise = _fit_margin(jnp.concatenate([y, y * y]), margin, near)
    strictness = 2 * math.log(2 * dim) + 2
    tilts = -shrunk(slopes, strictness * noise).reshape(2, dim) / slopes[0]
    trusted = ~first & (slopes[0] ** 2 > 400 * noise) & jnp.isfinite(tilts).all()
    lean, bend = jnp.where(trusted, tilts, 0)
    return BentFrames(**vars(flat), lean=lean, bend=bend)


@jit
def fit_candidates(descent: Descent) -> Choice:
    """The candidates of `NAMES`."""
    state = descent.explorer
    z, weights, log_scale = pool_points(state)
    (dim, count), clusters, margin = z.shape, state.clusters, descent.margins.ravel()
    size, most = knot_count(dim, count // 2), min(len(clusters.weights) - 1, 8)
    shares = settle(dot(_group(clusters, most), responsibilities(clusters, z)))
    masses = dot(shares, weights)
    in_use = (masses > 1e-6) & (np.arange(most) < (shares.max(1) > 0).sum())

    # The boundary lies where a point's weight is about that of the event's heaviest points.
    log_weights = log_standard_normal(z) - state.pool.log_proposal.ravel()
    excess = log_weights - dot(jnp.where(weights > 0, log_weights, 0), weights)
    near = jax.nn.sigmoid(excess + 2) * jax.nn.sigmoid(2 - excess) * jnp.isfinite(margin)

    def mode_frame(share: Array) -> BentFrames:
        own, close = share * weights, share**2 * near
        return _mode_frame(z, own / own.sum(), margin, close / close.sum())

    shares = jnp.where(in_use[:, None], shares, 1)
    whole, unbent = take(clusters.frames, -1), jnp.zeros(dim)
    plain = [
        stacked(BentFrames(**vars(frame), lean=unbent, bend=unbent))
        for frame in (aligned_frame(whole), principal(whole).widened(1 + 0.5 / max(dim, 2)))
    ]

    def fit(start: tuple[Frames, Array]) -> FramedPolygon:
        own = start[1] * weights
        return fit_polygon(
            start[0], jnp.ones((1, count)), z, own / own.sum(), log_scale, size, True
        )

    frames = join(lax.map(mode_frame, shares), *plain)
    polygons = lax.map(fit, (frames, jnp.pad(shares, ((0, 2), (0, 0)), constant_values=1)))
    # The two single polygons are mixtures of one, which spares compiling a kernel for them.
    order = jnp.argsort(~in_use)
    members = jnp.stack([order, jnp.full(most, most), jnp.full(most, most + 1)])
    alone = (np.arange(most) == 0).astype(z.dtype)
    masses = jnp.where(in_use, masses, 0)[order]
    modes = Modes(take(polygons, members), jnp.stack([masses / masses.sum(), alone, alone]))

    log_radius, log_shell = polar(z)
    middle = dot(log_radius, weights)
    spread = 2 * jnp.sqrt(dot((log_radius - middle) ** 2, weights)) + 0.02
    radial = fit_polygon(
        Frames.diagonal(middle, spread),
        jnp.ones((1, count)),
        log_radius,
        weights,
        log_scale - log_shell,
        size,
        False,
    )
    kinds = (standard(), modes, stacked(cluster_mixture(clusters)), stacked(Radial(radial)))
    defensive = (np.array(NAMES) != "none") * DEFENSIVE_SHARE
    return Choice(kinds, jnp.asarray(defensive, z.dtype), jnp.int32(0))
