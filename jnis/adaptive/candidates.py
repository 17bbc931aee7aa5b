"""Fit every candidate proposal to the pilot's pool."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.clusters import responsibilities
from jnis.adaptive.explorer import Explorer
from jnis.adaptive.knots import adaptive_knots
from jnis.adaptive.normals import Frames, NormalMixture, join
from jnis.adaptive.shapes import Choice, FramedPolygon, FullGrid, cube_scores, standard
from jnis.compiling import jit
from jnis.numerics import dot, settle
from jnis.polygon import grid
from jnis.polygon.lbfp import LBFP
from jnis.polygon.low_rank import LowRankPolygon, fit_low_rank
from jnis.pytree import stacked, take

DEFENSIVE_SHARE = 1 / 64
_STEPS = 6


def names(dim: int) -> tuple[str, ...]:
    """The candidates, in the order of `Choice.index`."""
    extra = ("low rank",) if 1 < dim <= 12 else ()
    return (
        "none",
        "normal",
        "product",
        "whitened",
        *extra,
        "mixture",
        *(("grid",) if dim == 2 else ()),
    )


def knot_count(dim: int, count: int) -> int:
    """Knots per axis for a pool of `count` points."""
    most, per_knot = (129, 20) if dim == 1 else (65 if dim == 2 else 33, 56)
    return min(most, max(9, count // per_knot + 1))


def aligned_frame(whole: Frames) -> Frames:
    """A frame on the coordinate axes, no narrower than N(0, I), so that its tails are safe."""
    std = jnp.sqrt((whole.root**2).sum(1))
    return Frames.diagonal(whole.mean, jnp.where(std > 1, std**1.25, 1))


def cluster_mixture(clusters: NormalMixture) -> NormalMixture:
    """The explorer's clusters, a little wider."""
    frames = take(clusters.frames, slice(-1))
    return NormalMixture(
        frames.widened(1 + 0.3 / max(frames.mean.shape[1], 2)), clusters.weights[:-1]
    )


def principal(frame: Frames) -> Frames:
    """The same normal on its principal axes, those that differ most from N(0, I) first."""
    # The mean settles the direction among axes of equal variance.
    pull = frame.mean[:, None] * frame.mean / (1 + (frame.mean**2).sum())
    cov = frame.covariance()
    values, axes = jnp.linalg.eigh(cov - 0.05 * jnp.trace(cov) / len(cov) * pull)
    variances = jnp.maximum((dot(axes.T, frame.root) ** 2).sum(1), np.finfo(values.dtype).tiny)
    change = dot(frame.mean, axes) ** 2 + variances - jnp.log(variances)
    order = lax.top_k(change.astype(np.float32), len(change))[1]
    axes, lengths = axes[:, order], jnp.sqrt(variances[order])
    return Frames(frame.mean, axes * lengths, (axes / lengths).T, jnp.log(lengths).sum())


def fit_polygon(
    frame: Frames,
    shares: Array,
    z: Array,
    weights: Array,
    log_scale: Array,
    size: int,
    screen: bool,
) -> FramedPolygon:
    """A rank-R polygon in `frame`, on adaptive knots."""
    knots = adaptive_knots(settle(frame.whiten(z)), weights, size)
    v, log_normal = cube_scores(frame, z)
    return FramedPolygon(
        frame, fit_low_rank(knots, v, weights, log_scale + log_normal, shares, _STEPS, screen)
    )


def flat_polygons(frames: Frames, size: int, rank: int) -> FramedPolygon:
    """The normals of a stack of `frames`, in the shape of fitted polygons."""
    (count, dim), dtype = frames.mean.shape, frames.mean.dtype
    even = np.tile(np.linspace(0, 1, size, dtype=dtype), (count, dim, 1))
    ones = np.ones((count, dim, size, rank), dtype)
    first = np.tile(np.arange(rank) == 0, (count, 1)).astype(dtype)
    return FramedPolygon(frames, LowRankPolygon(even, ones, ones * even[..., None], first))


def _fit_grid(start: FramedPolygon, z: Array, weights: Array, log_scale: Array) -> FramedPolygon:
    """Free every height of a two-dimensional polygon, and refit as `fit_low_rank` does."""
    low_rank, knots = start.polygon, tuple(start.polygon.knots)
    v, log_normal = cube_scores(start.frame, z)
    corners = grid.surround(knots, v.T)
    target, prior = grid.bin_linearly(knots, corners, weights), 0.1 * (weights**2).sum()

    def improve(_: Array, heights: Array) -> Array:
        own = jnp.minimum(grid.interpolate(heights, corners) * jnp.exp(log_scale + log_normal), 1)
        return heights * (target + prior) / (grid.bin_linearly(knots, corners, own) + prior)

    heights = dot(low_rank.heights[0] * low_rank.weights, low_rank.heights[1].T)
    heights = lax.fori_loop(0, _STEPS, improve, heights) + prior
    heights /= (heights * grid.hat_volumes(knots)).sum()
    return FramedPolygon(start.frame, FullGrid(LBFP(knots, heights)))


def pool_points(explorer: Explorer) -> tuple[Array, Array, Array]:
    """The pool's points and weights, and the log of the weight that a density of 1 would have."""
    z, weights, shares = explorer.pool.flat()
    # With nothing seen the candidates are still tried, so they must be densities.
    weights = jnp.where(weights.sum() > 0, weights, 1 / len(weights))
    return z, weights, jnp.log(shares) - explorer.pool.log_proposal.ravel()


@jit
def fit_candidates(explorer: Explorer) -> Choice:
    """The candidates of `names`."""
    z, weights, log_scale = pool_points(explorer)
    dim, count = z.shape
    rank = 8 if "low rank" in names(dim) else 1
    size = knot_count(dim, count)
    clusters, whole = explorer.clusters, take(explorer.clusters.frames, -1)

    aligned = aligned_frame(whole)
    frames = [aligned, principal(whole).widened(1 + 0.3 / max(dim, 2))]
    shares = [jnp.broadcast_to((np.arange(rank) == 0)[:, None], (rank, count)).astype(z.dtype)] * 2
    if rank > 1:
        folded = np.arange(len(clusters.weights)) % rank == np.arange(rank)[:, None]
        frames.append(aligned)
        shares.append(dot(folded.astype(z.dtype), responsibilities(clusters, z)))
    polygons = lax.map(
        lambda start: fit_polygon(start[0], start[1], z, weights, log_scale, size, dim > 12),
        (join(*map(stacked, frames)), jnp.stack(shares)),
    )

    normal = flat_polygons(explorer.regressed.widened(1 + 0.2 / max(dim, 2)), size, rank)
    kinds = [standard(), join(normal, polygons), stacked(cluster_mixture(clusters))]
    if dim == 2:
        kinds.append(stacked(_fit_grid(take(polygons, -1), z, weights, log_scale)))
    # Normals leave gaps along a curved ridge. In few dimensions, enough plain points can fill them.
    shares_of = {"normal": 1, "whitened": 1, "mixture": {2: 8, 3: 8, 4: 16}.get(dim, 1)}
    defensive = np.array([shares_of.get(name, 0) for name in names(dim)]) * DEFENSIVE_SHARE
    return Choice(tuple(kinds), jnp.asarray(defensive, z.dtype), jnp.int32(0))
