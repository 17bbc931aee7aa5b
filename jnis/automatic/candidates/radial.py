"""A polygon on the distance from a centre: for shells, balls, cones and sums of squares."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jax import Array

from jnis.arrays import bitcast, xp
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.candidates.products import FramedPolygon
from jnis.automatic.frames import Frames
from jnis.automatic.triangular_fit import Weighted
from jnis.numerics import LOG_ROOT_2PI, dot, log, normal_score, settle, with_first_row
from jnis.points.bits import mix, to_uniform

if TYPE_CHECKING:
    from jnis.automatic.learn import Pilot


class Radial(Candidate):
    """A polygon on the log of the radius in a round frame, and any direction."""

    centre: Array
    log_radius: FramedPolygon  # in one dimension

    @classmethod
    def suits(cls, pilot: "Pilot") -> Any:
        return pilot.dim > 1 and pilot.improvable

    @classmethod
    def fit(cls, pilot: "Pilot") -> Self:
        z, weights, log_scale = pilot.pool.points()
        mean = dot(z, weights)
        noise = dot(((z - mean[:, None]) ** 2).sum(0), weights**2)
        # Off the known axis, an offset within its own noise is none.
        along = pilot.axis * dot(pilot.axis, mean)
        own = pilot.whole().mean
        better = _entropy(z - own[:, None], weights) < _entropy(z - along[:, None], weights)
        centre = xp.where(better & (((mean - along) ** 2).sum() > 2 * noise), own, along)
        log_radius, log_shell = _polar(z - centre[:, None])
        middle = dot(log_radius, weights)
        spread = 2 * xp.sqrt(dot((log_radius - middle) ** 2, weights)) + 0.02
        points = Weighted(log_radius, weights, log_scale - log_shell)
        frame = Frames.diagonal(middle, spread)
        return cls(centre, FramedPolygon.in_frame(frame, points, pilot.pool.weights.size))

    def draw(self, u: Array) -> Array:
        """The radius takes the first uniform, so a hash of that gives the first of d normals."""
        words = bitcast(u[0].copy(), np.uint32).reshape(u.shape[1], -1)
        word = mix(mix(words[:, 0]) + words[:, -1])
        v = with_first_row(to_uniform(word, mix(word)), u)
        direction = normal_score(v, 1 - v)
        length = xp.maximum(xp.sqrt((direction**2).sum(0)), 1e-15)
        return self.centre[:, None] + direction / length * xp.exp(self.log_radius.draw(u[:1]))

    def log_prob(self, z: Array) -> Array:
        log_radius, log_shell = _polar(z - self.centre[:, None])
        return self.log_radius.log_prob(log_radius) - log_shell


def _entropy(z: Array, weights: Array) -> Array:
    """That of the best round density about the origin with a log-normal radius, less a constant."""
    (log_radius,), log_shell = _polar(z)
    variance = dot((log_radius - dot(log_radius, weights)) ** 2, weights)
    return dot(log_shell, weights) + xp.log(variance) / 2


def _polar(z: Array) -> tuple[Array, Array]:
    """The log radius `(1, m)`, and the log of the volume per unit of it."""
    dim = len(z)
    log_radius = settle(log((z * z).sum(0) + 1e-30) / 2)
    log_sphere = dim * LOG_ROOT_2PI - (dim / 2 - 1) * math.log(2) - math.lgamma(dim / 2)
    return log_radius[None], dim * log_radius + log_sphere
