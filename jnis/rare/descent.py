"""Descend a margin to a design point: the failing point nearest the origin of the scores."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, log_upper_tail
from jnis.core.pytree import either
from jnis.rare.settings import FAINT_FAILURE, LIKE_DIRECTION, LONGEST_MOVE, SAME_DIRECTION

# How far a new design point must lie outside the known half-spaces.
APART = 0.15
PLANES = 4  # that a descent keeps besides its own. With them it finds a corner of five boundaries
FURTHEST = 37.0  # the score at which floats run out of normal tail


def length(v: Array) -> Array:
    """Of a vector."""
    return jnp.sqrt(dot(v, v))


class DesignPoints(NamedTuple):
    """R half-spaces `directions @ z >= distances`. Those in use come first."""

    directions: Array  # (R, d), of length 1
    distances: Array  # (R,): inf where not in use
    slopes: Array  # (R,): how fast the margin falls along them, or 0 if it is flat there

    @classmethod
    def none(cls, dim: int, most: int) -> "DesignPoints":
        """Before any search."""
        zeros = np.zeros(most, real_dtype())
        return cls._make([zeros[:, None] + (np.arange(dim) == 0), zeros + np.inf, zeros])

    @property
    def used(self) -> Array:
        """Which are in use."""
        return self.distances < np.inf

    def log_masses(self) -> Array:
        """Of the half-spaces."""
        return jnp.where(
            self.used, log_upper_tail(jnp.where(self.used, self.distances, 0)), -np.inf
        )

    def towards(self, z: Array, cosine: float = SAME_DIRECTION) -> Array:
        """Whether a point lies in the direction of one of them."""
        return (self.used & (dot(self.directions, z) > cosine * length(z))).any()

    def depths(self, z: Array) -> Array:
        """How far inside each half-space the points lie, `(R, m)`."""
        return dot(self.directions, z) - self.distances[:, None]


class Plane(NamedTuple):
    """The margin's tangent plane at `z`."""

    z: Array
    margin: Array
    steepness: Array  # the length of its gradient
    downhill: Array  # a unit vector

    @classmethod
    def of(cls, z: Array, margin: Array, gradient: Array) -> "Plane":
        """From an evaluation."""
        steepness = length(gradient)
        return cls(z, margin, steepness, -gradient / steepness)

    @property
    def distance(self) -> Array:
        """From the origin to its failing side."""
        return self.margin / self.steepness + dot(self.downhill, self.z)


class Descent(NamedTuple):
    """The state of one descent."""

    here: Plane
    others: Plane  # a stack of the last ones that the moves ran into, and `here` for those let go
    nearest: Plane  # the nearest failing point so far, or the start
    move: Array  # the full move from here
    share: Array  # of it, to try next
    penalty: Array
    steps: Array


def _move(here: Plane, others: Plane) -> Array:
    """To the nearest point that fails on all the planes, by Hildreth's ascent of the dual.

    With one plane that is Hasofer, Lind, Rackwitz and Fiessler's step, which alone would zigzag
    across a corner or a sharp bend.
    """
    ways = jnp.vstack([here.downhill, others.downhill])
    distances = jnp.append(here.distance, jax.vmap(lambda own: own.distance)(others))
    cosines = dot(ways, ways.T)

    def raised(_: Array, duals: Array) -> Array:
        steps = jnp.maximum(distances - dot(cosines, duals), -duals)
        return duals + jnp.where(np.arange(len(steps)) == jnp.argmax(abs(steps)), steps, 0)

    duals = lax.fori_loop(0, 16 * PLANES, raised, 0 * distances)
    move = jnp.where(here.distance > 0, dot(duals, ways), here.distance * here.downhill) - here.z
    return move * jnp.minimum(LONGEST_MOVE / length(move), 1)


def _below(planes: Plane, at: Plane) -> Array:
    """Which of a stack of planes promise no more than the margin is `at` a point. Those of a convex
    margin all do, and then bound the event."""
    promised = planes.margin - planes.steepness * ((at.z - planes.z) * planes.downhill).sum(1)
    return promised <= at.margin + 1e-3 * at.steepness


def stepped(old: Descent, new: Plane, known: DesignPoints) -> Descent:
    """After evaluating the `new` point, which is taken, or else shortens the move."""
    here, first = old.here, old.steps == 0
    # A compiler's rounding can lose the gradient of a `min`. A point that lies on the last plane
    # then takes that one's.
    fall = here.steepness * dot(here.downhill, new.z - here.z)
    lost = ~first & (new.steepness == 0) & (abs(here.margin - fall - new.margin) < abs(fall) / 4)
    new = either(lost, here._replace(z=new.z, margin=new.margin), new)
    # Zhang and Der Kiureghian's merit: the distance, and a penalty for missing the boundary.
    squares = dot(here.z, here.z), dot(new.z, new.z)
    penalty = (2 * jnp.sqrt(jnp.maximum(*squares)) + 1) / here.steepness
    penalty = jnp.where(first, 0, jnp.maximum(penalty, old.penalty / 2))
    before, after = (
        square / 2 + penalty * abs(at.margin)
        for square, at in zip(squares, (here, new), strict=True)
    )
    # A step out of a new failure region can land where a known way to fail has the least margin.
    elsewhere = (old.nearest.margin <= 0) & (known.depths(old.nearest.z[:, None]).max() < -APART)
    astray = elsewhere & (new.margin > 0) & known.towards(new.downhill)
    sound = jnp.isfinite(new.distance) & ~astray
    taken = first | sound & (after < before)
    nearer = (new.margin <= 0) & (
        (old.nearest.margin > 0) | (squares[1] < dot(old.nearest.z, old.nearest.z))
    )
    here, other = either(taken, (new, here), (here, new))
    others = jax.tree.map(
        lambda own, rest: jnp.concatenate([own[None], rest[:-1]]), other, old.others
    )
    kept = ~first & jnp.isfinite(jax.vmap(lambda own: own.distance)(others))
    kept &= _below(others, here) & (_below(others, new) | ~sound)
    others = either(kept & (sound | (np.arange(PLANES) > 0)), others, here)
    # A plane that has turned the move shows why it failed, so the next need not be much shorter.
    move = _move(here, others)
    turned = length(move - old.move) > 0.1 * length(old.move)
    share = jnp.where(taken, jnp.minimum(2 * old.share, 1), old.share * jnp.where(turned, 0.9, 0.4))
    nearest = either(first | nearer, new, old.nearest)
    return Descent(here, others, nearest, move, share, penalty, old.steps + 1)


def added(
    known: DesignPoints, descent: Descent, origin_fails: Array
) -> tuple[DesignPoints, Array, Array]:
    """`known` with the end of a descent, whether that is new, and whether it found no room."""
    # A failure that has been seen is not given up because the descent strayed.
    strayed = ~(descent.here.margin < 0.5 * descent.here.steepness) & (descent.nearest.margin <= 0)
    end = either(strayed, descent.nearest, descent.here)
    smooth = (end.steepness > 0) & (end.steepness < np.inf)
    gap = jnp.where(smooth, end.margin / end.steepness, 0)
    move = jnp.where(strayed, end.distance * end.downhill - end.z, descent.move)
    # The last move is free, if it is short enough to trust.
    z = end.z + jnp.where(smooth, jnp.where(length(move) < 0.5, move, gap * end.downhill), 0)
    downhill = smooth & (origin_fails | (length(z) < 0.3))
    direction = jnp.where(downhill, end.downhill, z / length(z))
    distance, cosine = (
        jnp.clip(dot(direction, z), -FURTHEST, FURTHEST),
        dot(end.downhill, direction),
    )
    slope = jnp.where(smooth, end.steepness * jnp.maximum(cosine, 0.3), 0)
    arrived = jnp.where(smooth, (abs(gap) < 1) & (cosine > 0), end.margin <= 0) & jnp.isfinite(
        distance
    )

    found = DesignPoints(direction[None], distance[None], slope[None])
    nearest = jnp.clip(known.distances.min(), 0, FURTHEST)
    weighty = jnp.maximum(distance, 0) ** 2 - nearest**2 < 2 * FAINT_FAILURE
    # A descent that was cut short can end anywhere on a known mode's boundary.
    aim = end.z + move
    elsewhere = ~known.towards(aim, LIKE_DIRECTION)
    last = jnp.where((end.margin <= 0) & elsewhere, z, aim)
    outside = ~(known.depths(jnp.stack([z, last], 1)) >= -APART).any()
    new = arrived & weighty & outside & ~known.towards(direction)
    wanted = new & (np.arange(len(known.distances)) == known.used.sum())
    return either(wanted, found, known), new, new & known.used[-1]
