"""Fit the candidate proposals for a rare event."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.candidates import (
    DEFENSIVE_SHARE,
    aligned_frame,
    cluster_mixture,
    fit_polygon,
    flat_polygons,
    knot_count,
    pool_points,
)
from jnis.adaptive.clusters import responsibilities
from jnis.adaptive.normals import Frames, NormalMixture, join
from jnis.adaptive.shapes import Choice, FramedPolygon, standard
from jnis.compiling import jit
from jnis.engine.sharding import zeros_like_output
from jnis.numerics import dot, log_standard_normal, settle
from jnis.pytree import stacked, take
from jnis.rare.boundary import boundary_frame
from jnis.rare.levels import Descent
from jnis.rare.shapes import BentFrames, Modes, Radial, polar
from jnis.weights import effective_size, tempered

NAMES = ("none", "modes", "padded modes", "product", "mixture", "radial")
_PAD = 0.3  # the share of unit normals, whose weights are bounded where a fit is too narrow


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


def _padded(mixture: NormalMixture) -> NormalMixture:
    """With a share of unit normals at the same means, for the stretches between thin clusters."""
    means = mixture.frames.mean
    frames = join(mixture.frames, Frames.diagonal(means, jnp.ones_like(means)))
    return NormalMixture(
        frames, jnp.concatenate([(1 - _PAD) * mixture.weights, _PAD * mixture.weights])
    )


def _mixtures(polygons: FramedPolygon, masses: Array) -> Modes:
    """The modes, the same padded, and the product, from a stack of modes, product and pads.

    The product is a mixture of one, which spares compiling a kernel for it.
    """
    masses /= masses.sum()
    weights = jnp.stack([
        jnp.concatenate([(1 - pad) * main * masses, jnp.full(1, 1.0 - main), pad * masses])
        for main, pad in ((1, 0), (1, _PAD), (0, 0))
    ])  # fmt: skip
    order = jnp.argsort(weights == 0, 1)
    return Modes(take(polygons, order), jnp.take_along_axis(weights, order, 1))


def _map_where(wanted: Array, function: Callable[[Any], Any], stack: Any) -> Any:
    """`lax.map`, with zeros and no work for the members that are not `wanted`."""
    function = jax.jit(function)
    skip = functools.partial(zeros_like_output, function)
    return lax.map(lambda pair: lax.cond(pair[0], function, skip, pair[1]), (wanted, stack))


def _weights(descent: Descent) -> tuple[Array, Array, Array, Array]:
    """The pool's points, their weights for the event, log weights of a unit density, and of p.

    Every round's hits count, on one scale, whatever level that round was aiming at.
    """
    z, pooled, _ = pool_points(descent.explorer)
    pool, margins = descent.explorer.pool, descent.margins
    log_ratios = log_standard_normal(z) - pool.log_proposal.ravel()
    hits = jnp.where(margins <= 0, log_ratios.reshape(margins.shape), -jnp.inf)
    say = effective_size(jnp.exp(hits - jnp.maximum(hits.max(), -1e30)))
    log_shares = jnp.repeat(jnp.log(say / say.sum() / margins.shape[1]), margins.shape[1])
    found = say.sum() > 0
    weights = jnp.where(
        found, tempered(jnp.where(found, hits.ravel() + log_shares, 0), 20)[0], pooled
    )
    return z, weights, jnp.where(found, log_shares, 0) - pool.log_proposal.ravel(), log_ratios


@jit
def fit_candidates(descent: Descent) -> Choice:
    """The candidates of `NAMES`."""
    state = descent.explorer
    z, weights, log_scale, log_weights = _weights(descent)
    (dim, count), clusters, margin = z.shape, state.clusters, descent.margins.ravel()
    size, most = knot_count(dim, count // 2), min(len(clusters.weights) - 1, 8)
    shares = settle(dot(_group(clusters, most), responsibilities(clusters, z)))
    masses = dot(shares, weights)
    in_use = (masses > 1e-6) | (np.arange(most) == jnp.argmax(masses))

    # The boundary lies where a point's weight is about that of the event's heaviest points.
    excess = log_weights - dot(jnp.where(weights > 0, log_weights, 0), weights)
    near = jax.nn.sigmoid(excess + 2) * jax.nn.sigmoid(2 - excess) * jnp.isfinite(margin)

    def mode_frame(share: Array) -> BentFrames:
        own, close = share * weights, share**2 * near
        return boundary_frame(z, own / own.sum(), margin, close / close.sum())

    def unbent(frames: Frames) -> BentFrames:
        return BentFrames(**vars(frames), lean=0 * frames.mean, bend=0 * frames.mean)

    def fit(start: tuple[Frames, Array]) -> FramedPolygon:
        own = start[1] * weights
        return fit_polygon(
            start[0], jnp.ones((1, count)), z, own / own.sum(), log_scale, size, True
        )

    aligned = unbent(stacked(aligned_frame(take(clusters.frames, -1))))
    frames = join(_map_where(in_use, mode_frame, shares), aligned)
    everything = jnp.pad(shares, ((0, 1), (0, 0)), constant_values=1)
    polygons = _map_where(jnp.append(in_use, True), fit, (frames, everything))
    centres = frames.mean[:most]
    pads = flat_polygons(unbent(Frames.diagonal(centres, jnp.ones_like(centres))), size, 1)
    modes = _mixtures(join(polygons, pads), jnp.where(in_use, masses, 0))

    log_radius, log_shell = polar(z)
    middle = dot(log_radius, weights)
    spread = 2 * jnp.sqrt(dot((log_radius - middle) ** 2, weights)) + 0.02
    radial = fit_polygon(
        Frames.diagonal(middle, spread),
        jnp.ones((1, count)),
        log_radius,
        weights,
        log_scale - log_shell,
        2 * size - 1,
        False,
    )
    kinds = (
        standard(),
        modes,
        stacked(_padded(cluster_mixture(clusters))),
        stacked(Radial(radial)),
    )
    defensive = (np.array(NAMES) != "none") * DEFENSIVE_SHARE
    return Choice(kinds, jnp.asarray(defensive, z.dtype), jnp.int32(0))
