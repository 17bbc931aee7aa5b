"""The pilot rounds' proposal, and how it learns from each round.

It is a mixture of normals, the most flexible shape that is cheap to refit, so no mode is lost
early. Nothing here depends on the integrand, so it compiles once for each dimension.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive import scouts
from jnis.adaptive.clusters import em_step, reseeded
from jnis.adaptive.normals import Frames, NormalMixture, join
from jnis.compiling import jit, jit_with_static
from jnis.estimators.least_squares import fit_normal
from jnis.inputs import real_dtype
from jnis.numerics import dot, settle
from jnis.pytree import either, take
from jnis.weights import effective_size, tempered

# The shares of the components that are not clusters, without a scout and with one.
_OTHERS = ((0.28, 0.28, 0.28, 0, 0.16), (0.2, 0.25, 0.22, 0.18, 0.15))


class Pool(NamedTuple):
    """The last rounds' points, newest first, along the last two axes `(window, m)`."""

    z: Array
    log_proposal: Array
    log_weights: Array  # of the target, with mean weight 1 in each round
    weights: Array  # tempered, summing to 1 in each round
    say: Array  # (window,): how much each round counts

    def flat(self) -> tuple[Array, Array, Array]:
        """Points `(d, M)`, tempered weights that sum to 1, and each point's share of the pool."""
        say = self.say / jnp.maximum(self.say.sum(), np.finfo(self.say.dtype).tiny)
        count = self.weights.shape[1]
        weights = settle((self.weights * say[:, None]).ravel())
        return self.z.reshape(len(self.z), -1), weights, jnp.repeat(say / count, count)


class Explorer(NamedTuple):
    """What the rounds so far have shown."""

    clusters: NormalMixture  # the last component is one normal fitted to everything
    regressed: Frames  # one normal, fitted to the log density by least squares
    scouts: Frames  # a stack, of which the first is next
    pool: Pool
    informed: Any  # whether any round has had weight


def cluster_count(dim: int, size: int) -> int:
    """As many components as rounds of `size` points can support."""
    # A curved surface in three dimensions takes many flat pieces; in more, no number would do.
    most = {1: 6, 2: 16, 3: 40}.get(dim, 10 if dim <= 8 else 4 if dim <= 128 else 1)
    return max(1, min(most, size // (6 * min(dim, 12) + 12)))


def start(dim: int, size: int, window: int = 4) -> Explorer:
    """An explorer that draws from N(0, I), and keeps the points of `window` rounds."""
    count, dtype = cluster_count(dim, size), real_dtype()

    def standard(count: int) -> Frames:
        eye = np.tile(np.eye(dim, dtype=dtype), (count, 1, 1))
        return Frames(np.zeros((count, dim), dtype), eye, eye, np.zeros(count, dtype))

    zeros: Any = np.zeros((window, size), dtype)
    points: Any = np.zeros((dim, window, size), dtype)
    pool = Pool(points, zeros, zeros - np.inf, zeros, zeros[:, 0])
    weights = np.append(np.full(count, 1 / count), 0).astype(dtype)
    clusters = NormalMixture(standard(count + 1), weights)
    return Explorer(clusters, standard(1), standard(scouts.COUNT), pool, np.False_)


def proposal(explorer: Explorer, number: Array) -> NormalMixture:
    """The clusters, the two single normals, a wide copy of one, a scout, and N(0, I)."""
    clusters, dim = explorer.clusters, len(explorer.pool.z)
    count = len(clusters.weights) - 1
    origin = Frames.diagonal(jnp.zeros((1, dim)), jnp.ones((1, dim)))
    whole = take(clusters.frames, slice(-1, None))
    scout = take(explorer.scouts, slice(1))
    frames = join(clusters.frames, explorer.regressed, whole, scout, origin)
    spread = np.append(np.full(count + 2, 1 + 0.4 / max(dim, 2)), [1 + 2 / dim**0.5, 1, 1])
    # While nothing has been seen, every third round looks far out in the tails.
    frames = frames.widened(jnp.where(explorer.informed, spread, 1 + 2 * (number % 3 == 2)))
    # Light clusters get more than their share, so that a minor mode is refined and not dropped.
    evened = jnp.sqrt(clusters.weights[:-1])
    many = 0.6 if dim <= 8 else 0.35
    others = (1 - many) * np.array(_OTHERS[dim <= scouts.MAX_DIM], evened.dtype)
    weights = jnp.append(many * evened / evened.sum(), others)
    # Until there is something to learn from, one component takes the whole, unbroken net.
    return NormalMixture(frames, jnp.where(explorer.informed, weights, np.arange(count + 5) == 0))


@jit
def draw(explorer: Explorer, u: Array, number: Array) -> tuple[Array, Array]:
    """Round `number`'s points, and their log density."""
    mixture = jax.tree.map(settle, proposal(explorer, number))
    z = settle(mixture.draw(u))
    return z, mixture.log_prob(z)


@jit_with_static(5)
def learn(
    explorer: Explorer,
    z: Array,
    log_proposal: Array,
    log_weights: Array,
    steps: Any,
    regress: bool,
) -> Explorer:
    """Take in a round whose target has these `log_weights`, with `steps` steps of EM."""
    dim, size = z.shape
    weights, power = tempered(log_weights, min(max(0.12 * size, 60), 0.4 * size))
    ess = effective_size(weights)
    seen = ess > 0
    level = jax.nn.logsumexp(log_weights) - np.log(size)
    log_weights = jnp.where(seen, log_weights - level.astype(z.dtype), -jnp.inf)
    # A round tempered less is nearer the target, and one with more effective points less noisy.
    new = Pool(
        z[:, None], log_proposal[None], log_weights[None], weights[None], (ess * power)[None]
    )
    old = explorer.pool._replace(say=explorer.pool.say * jnp.where(power < 1, 0.4, 1))
    rows = [
        jnp.concatenate([a, b[..., :-1, :]], -2) for a, b in zip(new[:-1], old[:-1], strict=True)
    ]
    pool = Pool._make([*rows, jnp.append(new.say + 1e-9 * ess, old.say[:-1])])
    points, pooled, _ = pool.flat()
    if dim > 12 and len(pooled) > 4 * size:
        # With many axes EM is the main cost, and most of a long pool has next to no weight.
        heaviest = lax.top_k(pooled.astype(np.float32), 3 * size)[1]
        points, pooled = settle(points[:, heaviest]), pooled[heaviest]
    # Few hits among many points mean a small target, though they cannot show its shape.
    zoom = jnp.where(seen, jnp.minimum(16 * ess / size, 1), 1) ** (2 / dim)
    clusters = reseeded(explorer.clusters, points, pooled, ~explorer.informed)
    clusters = lax.fori_loop(
        0, steps, lambda i, mix: em_step(mix, points, pooled, jnp.where(i == 0, zoom, 1)), clusters
    )
    regressed, visits = take(clusters.frames, slice(-1, None)), explorer.scouts
    if regress:
        regressed = _regressed(take(regressed, 0), pool, points, pooled)
        if dim <= scouts.MAX_DIM:
            turned = take(visits, np.roll(np.arange(scouts.COUNT), -1))
            visits = either(explorer.informed, turned, scouts.place_scouts(z, log_weights))
    clusters, regressed = either(seen, (clusters, regressed), explorer[:2])
    return Explorer(clusters, regressed, visits, pool, explorer.informed | seen)


def _regressed(frame: Frames, pool: Pool, z: Array, weights: Array) -> Frames:
    """A Newton-like step, which reaches a sharp peak in far fewer rounds than tempering alone."""
    log_target = pool.log_weights + pool.log_proposal
    # Each round has its own constant. While they are tempered, only the newest is used.
    settled = jnp.abs(jnp.exp(pool.log_weights) / log_target.shape[1] - pool.weights).sum(1) < 1e-2
    counted = jnp.where(settled & settled[0] | (np.arange(len(settled)) == 0), pool.say, 0)
    weights = (jnp.sqrt(pool.weights) * counted[:, None]).ravel()
    mean, axes, lengths = fit_normal(frame.whiten(z), log_target.ravel(), weights / weights.sum())
    return Frames(
        frame.place(mean[:, None]).T,
        dot(frame.root, dot(axes * lengths, axes.T))[None],
        dot(dot(axes / lengths, axes.T), frame.inverse)[None],
        (frame.log_det + jnp.log(lengths).sum())[None],
    )
