"""Polygons on the unit cube, in a frame or on a radius. Points are columns, `(d, m)`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.core.inversion import invert_cell, locate
from jnis.core.numerics import (
    LOG_ROOT_2PI,
    fold,
    log,
    log_standard_normal,
    normal_score,
    normal_tails,
    settle,
    with_first_row,
)
from jnis.core.pytree import Node
from jnis.core.tables import lookup, search
from jnis.distributions.mixture import pick
from jnis.points.bits import mix, to_uniform


class LowRankPolygon(Node):
    """`Σ_r weights[r] Π_j heights[j, :, r](v_j)`, each factor a 1-D polygon of area 1."""

    knots: Array  # (d, K), from 0 to 1
    heights: Array  # (d, K, R)
    areas: Array  # (d, K, R), running
    weights: Array  # (R,)

    def draw(self, u: Array) -> Array:
        """Exact inversion: the first uniform picks a product, whose axes are independent."""
        dim, size, rank = self.heights.shape
        term = jnp.zeros(u.shape[1], np.int32)
        if rank > 1:
            term, rest = pick(self.weights, u[0])
            u = settle(with_first_row(rest, u))
        rows = size * np.arange(dim, dtype=np.int32)[:, None]

        def at(table: Array, cell: Array) -> Array:
            return lookup(table.ravel(), (rows + cell) * rank + term)

        cell = search(lambda cell: at(self.areas, cell), u, size - 1)
        start, end = (lookup(self.knots.ravel(), rows + cell + side) for side in (0, 1))
        mass = (u - at(self.areas, cell)) / jnp.maximum(end - start, np.finfo(u.dtype).tiny)
        fraction = invert_cell(at(self.heights, cell), at(self.heights, cell + 1), mass)
        v = start + fraction * (end - start)
        return settle(jnp.clip(v, np.finfo(u.dtype).tiny, 1 - np.finfo(u.dtype).epsneg))

    def log_prob(self, v: Array) -> Array:
        """The log density at `(d, m)`."""
        return log_blend(_log_products(self.heights, *place(self.knots, v)), self.weights)[0]


def place(knots: Array, v: Array) -> tuple[Array, Array]:
    """Each coordinate's left knot, indexing all axes' knots, and its fraction of the cell."""
    cell, fraction = jax.vmap(locate)(knots, v)
    return settle(cell + knots.shape[1] * np.arange(len(v), dtype=np.int32)[:, None]), settle(
        fraction
    )


def _log_products(heights: Array, node: Array, fraction: Array) -> Array:
    """Every product's log density, `(R, m)`."""
    rows, fraction = heights.reshape(-1, heights.shape[-1]), fraction[..., None]
    factors = (1 - fraction) * lookup(rows, node) + fraction * lookup(rows, node + 1)
    # Four factors at a time stay within the range of float32, and save three logarithms.
    groups = jnp.pad(factors, ((0, -len(node) % 4), (0, 0), (0, 0)), constant_values=1)
    products = settle(functools.reduce(jnp.multiply, (groups[i::4] for i in range(4))))
    return settle(fold(jnp.add, settle(log(products)))).T


def log_blend(log_terms: Array, weights: Array) -> tuple[Array, Array]:
    """The log of a weighted sum of R terms `(R, m)`, and each term's share of it."""
    logs = settle(log_terms + jnp.log(weights)[:, None])
    top = settle(jnp.maximum(fold(jnp.maximum, logs), np.finfo(logs.dtype).min))
    terms = jnp.exp(logs - top)
    total = settle(fold(jnp.add, terms))
    return top + log(total), terms / jnp.maximum(total, 1)


class FramedPolygon(Proposal):
    """A polygon on the unit cube, carried to normal scores and then through one frame.

    With flat heights it is exactly a normal, and beyond its outer knots its tails are normal.
    """

    frame: Frame
    polygon: Any

    def draw(self, u: Array) -> Array:
        v = self.polygon.draw(u)
        return self.frame.place(normal_score(v, 1 - v))

    def log_prob(self, z: Array) -> Array:
        v, log_normal = _cube_scores(self.frame, z)
        return self.polygon.log_prob(v) + log_normal


def _cube_scores(frame: Frame, z: Array) -> tuple[Array, Array]:
    """Where points lie in a frame's unit cube, and the log density of the frame's own normal."""
    y = frame.whiten(z)
    return settle(normal_tails(y)[0]), log_standard_normal(y) - frame.log_det


class Radial(Proposal):
    """A polygon on the log of the radius in a round frame, and any direction."""

    centre: Array
    log_radius: FramedPolygon  # in one dimension

    def draw(self, u: Array) -> Array:
        """The radius takes the first uniform, so a hash of that gives the first of d normals."""
        words = lax.bitcast_convert_type(u[0].copy(), np.uint32).reshape(u.shape[1], -1)
        word = mix(mix(words[:, 0]) + words[:, -1])
        v = with_first_row(to_uniform(word, mix(word)), u)
        direction = normal_score(v, 1 - v)
        length = jnp.maximum(jnp.sqrt((direction**2).sum(0)), 1e-15)
        return self.centre[:, None] + direction / length * jnp.exp(self.log_radius.draw(u[:1]))

    def log_prob(self, z: Array) -> Array:
        log_radius, log_shell = _polar(z - self.centre[:, None])
        return self.log_radius.log_prob(log_radius) - log_shell


def _polar(z: Array) -> tuple[Array, Array]:
    """The log radius `(1, m)`, and the log of the volume per unit of it."""
    dim = len(z)
    log_radius = settle(log((z * z).sum(0) + 1e-30) / 2)
    log_sphere = dim * LOG_ROOT_2PI - (dim / 2 - 1) * math.log(2) - math.lgamma(dim / 2)
    return log_radius[None], dim * log_radius + log_sphere
