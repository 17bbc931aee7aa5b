"""Pilot rounds that walk down the levels of `g`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.adaptive import explorer
from jnis.adaptive.explorer import Explorer
from jnis.adaptive.normals import Frames, NormalMixture, join
from jnis.compiling import jit
from jnis.engine.pilot import Round, review
from jnis.engine.sums import Batch
from jnis.estimators.least_squares import regress
from jnis.inputs import real_dtype
from jnis.numerics import dot, settle
from jnis.pytree import take
from jnis.rare.event import indicate

WINDOW = 8  # rounds whose points are kept
ELITE = 0.12  # the share of a round's points that sets the next level
LEAST_HITS = 12


class Descent(NamedTuple):
    """The explorer, and how far down it has come."""

    explorer: Explorer
    level: Array
    margins: Array  # (WINDOW, m): g at the pool's points
    nearest: Array  # (d,): the point of the event nearest the origin, were g linear
    straight: Array  # whether g is close to linear


def start(dim: int, size: int) -> Descent:
    """Before any round."""
    dtype = real_dtype()
    arrays = (
        np.array(np.inf, dtype),
        np.full((WINDOW, size), np.inf, dtype),
        np.zeros(dim, dtype),
        np.False_,
    )
    return Descent._make([explorer.start(dim, size, WINDOW), *arrays])


@jit
def draw(descent: Descent, u: Array, number: Array) -> tuple[Array, Array]:
    """The next round's points, and their log density.

    A normal fitted to a tail is too narrow to reach the next level, so every cluster also comes
    with unit variance. A wide normal at the origin looks for modes that no slope leads to.
    """
    state, dim = descent.explorer, len(u)
    clusters = state.clusters
    count = len(clusters.weights)
    means = jnp.concatenate([clusters.frames.mean, descent.nearest[None], jnp.zeros((1, dim))])
    # With many axes a very wide normal has no weight, so it is kept for when nothing is known.
    wide = jnp.where(state.informed, min(3, 1 + 6 / dim**0.5) if dim <= 12 else 1 + 2 / dim**0.5, 3)
    wide = jnp.where(number == 0, 1 if dim > 12 else 1.5, wide)
    stds = jnp.ones_like(means).at[-1].set(wide)
    frames = join(clusters.frames.widened(1 + 0.5 / max(dim, 2)), Frames.diagonal(means, stds))
    evened = clusters.weights ** (0.5 if dim <= 12 else 0.2)
    together = 0.35 if dim <= 12 else jnp.where(descent.straight, 0.35, 0.1)
    shares = ((1 - together) * evened / evened.sum()).at[-1].set(together)
    arrived = descent.level <= 0
    fitted = jnp.where(arrived, 0.5 if dim <= 12 else 0.1, 0.15 if dim <= 12 else 0.05)
    search, linear = (0.15, 0.1) if dim <= 12 else (0.05, jnp.where(descent.straight, 0.4, 0.0))
    weights = jnp.concatenate(
        [fitted * shares, (1 - linear - search - fitted) * shares, jnp.array([linear, search])]
    )
    weights = jnp.where(state.informed, weights, np.arange(2 * count + 2) == 2 * count + 1)
    mixture = jax.tree.map(settle, NormalMixture(frames, weights))
    z = settle(mixture.draw(u))
    return z, mixture.log_prob(z)


def _next_level(margin: Array, level: Array) -> Array:
    """The elite's worst margin, or the next value below it if most of the round ties with that."""
    ordered = jnp.sort(margin)
    elite = ordered[int(ELITE * len(margin))]
    below = jnp.where(ordered < elite, ordered, -jnp.inf).max()
    tied = (margin <= elite).mean() > 0.6
    stuck = tied & (below == -jnp.inf) & (elite > 0)
    chosen = jnp.where(tied & (below > -jnp.inf), below, elite)
    return jnp.where(stuck, level, jnp.clip(chosen, 0, level))


@jit
def learn(
    descent: Descent,
    z: Array,
    log_proposal: Array,
    seen: tuple[Array, Array, Array],
    steps: Array,
    late: Array,
) -> tuple[Descent, Round]:
    """Lower the level, and refit the explorer to the points below it."""
    x, log_weights, margin = seen
    summary = review(Batch(x, log_weights, indicate(margin)), False)
    margin = jnp.where(jnp.isnan(margin), jnp.inf, margin)
    level = _next_level(margin, descent.level)
    # A thin event never holds a whole elite, so `late` in the pilot a few hits must do.
    level = jnp.where(late & ((margin <= 0).sum() >= LEAST_HITS), 0, level)
    hit = (margin <= level) & (level < jnp.inf)
    state = descent.explorer
    # Rounds aimed at a higher level no longer describe the target.
    pool = state.pool._replace(say=state.pool.say * jnp.where(level < descent.level, 1e-3, 1))
    targets = jnp.where(hit, log_weights, -jnp.inf)
    state = explorer.learn(state._replace(pool=pool), z, log_proposal, targets, steps, False)

    whole = take(state.clusters.frames, -1).mean
    near = jnp.isfinite(margin) * jnp.exp(
        -0.5 * jnp.minimum(((z - whole[:, None]) ** 2).mean(0), 50)
    )
    near /= near.sum()
    slope = regress(z, margin, near)
    at_origin = dot(jnp.where(near > 0, margin, 0), near) - dot(slope, dot(z, near))
    nearest = -jnp.maximum(at_origin, 0) * slope / dot(slope, slope)
    nearest = jnp.where(dot(nearest, nearest) < 40**2, nearest, whole)
    margins = jnp.concatenate([margin[None], descent.margins[:-1]])
    # With several modes the linear model points at one, and following it would lose the others.
    explained = dot(slope, z - dot(z, near)[:, None])
    residual = jnp.where(near > 0, margin, 0) - at_origin - dot(slope, z)
    straight = dot(residual**2, near) < 0.1 * dot(explained**2, near)
    straight &= descent.straight | ~descent.explorer.informed
    return Descent(state, level, margins, nearest, straight), summary
