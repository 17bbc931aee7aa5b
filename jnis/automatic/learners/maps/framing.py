"""A frame for one mode: the normal that maximizes the ELBO at fixed probes, by Newton's method.

Unlike the Hessian at the top, that also suits a kink, a wall and a funnel with no top at all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jnis.automatic.learners.maps.settings import FIRST_RADIUS, FRAME_STEPS, MAX_LOG_DENSITY_GAP
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.settings import FINALISTS
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, total
from jnis.core.pytree import either
from jnis.engine.plan import floor_power


def probes(dim: int) -> np.ndarray:
    """Pairs of opposite points `(d, m)` with covariance I, one deviation out on every axis."""
    half = scipy.linalg.hadamard(max(floor_power(2 * dim - 1), FINALISTS // 2))[-dim:]
    return np.hstack([half, -half]).astype(real_dtype())


class Newton(NamedTuple):
    """The best frame so far, and the step from it, in its own coordinates."""

    best: Frame
    elbo: Array
    mean: Array
    axes: Array
    log_lengths: Array
    share: Array  # of that step, to try next
    steps: Array

    @classmethod
    def at(cls, z: Array, root: Array, steps: Array) -> "Newton":
        """From a climber. Too wide a start would take in the neighbouring modes, and a narrow one
        costs a step, which counts if there are few `steps`."""
        axes, lengths, _ = lax.linalg.svd(root)
        one = jnp.ones((), z.dtype)
        return cls(
            Frame.standard(len(z)),
            -np.inf * one,
            z,
            axes,
            jnp.log(lengths / jnp.minimum(steps, 8)),
            one,
            jnp.int32(0),
        )

    def trial(self) -> Frame:
        """The frame to measure next."""
        return self.best.moved(self.share * self.mean, self.axes, self.share * self.log_lengths)

    def settled(self) -> Array:
        """Whether there is nothing more to gain."""
        change = self.share**2 * (self.mean**2 + self.log_lengths**2).sum()
        still = (change < 0.01 / len(self.mean)) & (self.elbo > -np.inf)
        return still | (self.steps >= FRAME_STEPS)


def stepped(old: Newton, trial: Frame, heights: Array, slopes: Array) -> Newton:
    """After the heights at the `trial` frame's probes, and the slopes `(d, m)` along its axes."""
    y = probes(len(slopes))
    count = y.shape[1]
    # A probe beyond a wall says nothing of the curvature. So it is with one that lies further
    # below its opposite than the slopes at the two explain.
    pairs, rises = heights.reshape(2, -1), abs(total(slopes * y, 0)).reshape(2, -1)
    cut = pairs[::-1] - pairs > MAX_LOG_DENSITY_GAP + 2 * (rises + rises[::-1])
    seen = jnp.isfinite(heights) & ~cut.ravel()
    height, number = total(jnp.stack([jnp.where(seen, heights, 0), seen]))
    # It counts as a normal's would, on any steep slope that all the others share.
    shared = total(jnp.where(seen, slopes, 0))[:, None] / jnp.maximum(number, 1)
    slopes = jnp.where(seen, slopes, jnp.where(abs(shared) > MAX_LOG_DENSITY_GAP, shared, 0) - y)
    elbo = height / number + trial.log_det + jnp.log(number / count)
    axes, curvatures = lax.linalg.eigh(dot(slopes, -y.T / count))
    curvatures = jnp.clip(abs(curvatures), 1 / 256, 1e6)
    mean = dot(axes, dot(total(slopes), axes) / (count * curvatures))
    share = jnp.minimum(2 * old.share, 1)
    # As in a climb, no step goes far beyond what has been seen.
    moved = jnp.where(old.elbo > -np.inf, trial.mean - old.best.mean, 0)
    radius = FIRST_RADIUS + 2 * jnp.sqrt(total(total(trial.root**2) + moved**2))
    mean *= jnp.minimum(radius * lax.rsqrt(total(dot(trial.root, mean) ** 2)), 1)
    log_lengths = jnp.minimum(-jnp.log(curvatures) / 2, float(np.log(4)))
    taken = Newton(trial, elbo, mean, axes, log_lengths, share, old.steps)
    # Until one frame has been measured, the only move is to shrink.
    lost = old.elbo == -np.inf
    back = old._replace(log_lengths=old.log_lengths - 1.5 * lost, share=old.share / (3 - 2 * lost))
    return either((4 * number > count) & (elbo > old.elbo), taken, back)._replace(
        steps=old.steps + 1
    )
