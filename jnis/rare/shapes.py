"""Proposal shapes for rare events: a polygon for each mode, and a polygon on the radius."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.normals import Frames
from jnis.adaptive.shapes import FramedPolygon
from jnis.compiling import jit
from jnis.distributions.mixture import pick
from jnis.numerics import LOG_ROOT_2PI, log, normal_score, settle, with_first_row
from jnis.points.bits import mix, to_uniform
from jnis.polygon.low_rank import log_blend
from jnis.pytree import Node, take


class BentFrames(Frames):
    """A frame whose first axis is measured from a paraboloid over the others.

    Bending keeps volumes. It straightens a curved boundary, so that the jump in the integrand
    falls on one axis, where Sobol points resolve it best.
    """

    lean: Array  # (d,), 0 on the first axis
    bend: Array  # (d,), likewise

    def _sag(self, y: Array) -> Array:
        sag = ((self.lean[:, None] + self.bend[:, None] * y) * y).sum(0) - self.bend.sum()
        return with_first_row(sag, jnp.zeros_like(y))

    def whiten(self, z: Array) -> Array:
        y = settle(super().whiten(z))
        return y - self._sag(y)

    def place(self, y: Array) -> Array:
        return super().place(settle(y + self._sag(y)))


class Modes(Node):
    """A mixture of polygons, each in its own frame. Those in use come first."""

    polygons: FramedPolygon  # a stack
    weights: Array

    def _in_use(self) -> Array:
        return (self.weights > 0).sum()

    def draw(self, u: Array) -> Array:
        """Points from uniforms."""
        index, rest = pick(self.weights, u[0])
        u = settle(with_first_row(rest, u))

        def add(mode: Array, z: Array) -> Array:
            return jnp.where(index == mode, take(self.polygons, mode).draw(u), z)

        return lax.fori_loop(0, self._in_use(), add, jnp.zeros_like(u))

    def log_prob(self, z: Array) -> Array:
        """The log density."""

        def add(mode: Array, terms: Array) -> Array:
            return terms.at[mode].set(take(self.polygons, mode).log_prob(z))

        terms = lax.fori_loop(0, self._in_use(), add, jnp.zeros((len(self.weights), z.shape[1])))
        return log_blend(terms, self.weights)[0]


class Radial(Node):
    """A polygon on the log of the distance from the origin, and any direction."""

    log_radius: FramedPolygon  # in one dimension

    def draw(self, u: Array) -> Array:
        """Points from uniforms.

        The radius takes the first uniform and a direction takes d normals, so one of those comes
        from hashing the first uniform's bits.
        """
        words = lax.bitcast_convert_type(u[0], np.uint32).reshape(u.shape[1], -1)
        word = mix(mix(words[:, 0]) + words[:, -1])
        v = with_first_row(to_uniform(word, mix(word)), u)
        direction = normal_score(v, 1 - v)
        length = jnp.maximum(jnp.sqrt((direction**2).sum(0)), 1e-15)
        return direction / length * jnp.exp(self.log_radius.draw(u[:1]))

    def log_prob(self, z: Array) -> Array:
        """The log density."""
        log_radius, log_shell = polar(z)
        return self.log_radius.log_prob(log_radius) - log_shell


@jit
def polar(z: Array) -> tuple[Array, Array]:
    """The log radius `(1, m)`, and the log of the volume per unit of it."""
    dim = len(z)
    log_radius = settle(log((z * z).sum(0)) / 2)
    log_sphere = dim * LOG_ROOT_2PI - (dim / 2 - 1) * math.log(2) - math.lgamma(dim / 2)
    return log_radius[None], dim * log_radius + log_sphere
