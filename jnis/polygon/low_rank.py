"""A polygon on the unit cube whose heights are a sum of R products. Its cost is linear in d.

Points are columns here: shape `(d, m)`.
"""

import functools

import jax
import numpy as np
from jax import Array

from jnis.arrays import bin_sum, each, hosted, repeat, xp
from jnis.distributions.mixture import pick
from jnis.numerics import fold, log, settle, with_first_row
from jnis.polygon.inversion import cumulative, hat_areas, invert_cell, locate
from jnis.pytree import Node
from jnis.tables import lookup, search


class LowRankPolygon(Node):
    """`Σ_r weights[r] Π_j heights[j, :, r](v_j)`, each factor a 1-D polygon of area 1."""

    knots: Array  # (d, K), from 0 to 1
    heights: Array  # (d, K, R)
    areas: Array  # (d, K, R), running
    weights: Array  # (R,)

    @classmethod
    def of(cls, knots: Array, heights: Array, weights: Array) -> "LowRankPolygon":
        """The polygon with factors in proportion to `heights`."""
        areas = cumulative(knots[:, None], heights.swapaxes(1, 2)).swapaxes(1, 2)
        return cls(knots, heights / areas[:, -1:], areas / areas[:, -1:], weights / weights.sum())

    def draw(self, u: Array) -> Array:
        """Exact inversion: the first uniform picks a product, whose axes are independent."""
        dim, size, rank = self.heights.shape
        term = xp.zeros(u.shape[1], np.int32)
        if rank > 1:
            term, rest = pick(self.weights, u[0])
            u = settle(with_first_row(rest, u))
        rows = size * np.arange(dim, dtype=np.int32)[:, None]

        def at(table: Array, cell: Array) -> Array:
            return lookup(table.ravel(), (rows + cell) * rank + term)

        cell = search(lambda cell: at(self.areas, cell), u, size - 1)
        start, end = (lookup(self.knots.ravel(), rows + cell + side) for side in (0, 1))
        mass = (u - at(self.areas, cell)) / xp.maximum(end - start, np.finfo(u.dtype).tiny)
        fraction = invert_cell(at(self.heights, cell), at(self.heights, cell + 1), mass)
        v = start + fraction * (end - start)
        return settle(xp.clip(v, np.finfo(u.dtype).tiny, 1 - np.finfo(u.dtype).epsneg))

    def log_prob(self, v: Array) -> Array:
        """The log density at `(d, m)`."""
        return log_blend(_log_products(self.heights, *place(self.knots, v)), self.weights)[0]


def place(knots: Array, v: Array) -> tuple[Array, Array]:
    """Each coordinate's left knot, indexing all axes' knots, and its fraction of the cell."""
    rows = (knots, v)
    cell, fraction = each(lambda row: locate(*row), rows) if hosted() else jax.vmap(locate)(*rows)
    return settle(cell + knots.shape[1] * np.arange(len(v), dtype=np.int32)[:, None]), settle(
        fraction
    )


def _log_products(heights: Array, node: Array, fraction: Array) -> Array:
    """Every product's log density, `(R, m)`."""
    rows, fraction = heights.reshape(-1, heights.shape[-1]), fraction[..., None]
    factors = (1 - fraction) * lookup(rows, node) + fraction * lookup(rows, node + 1)
    # Four factors at a time stay within the range of float32, and save three logarithms.
    groups = xp.pad(factors, ((0, -len(node) % 4), (0, 0), (0, 0)), constant_values=1)
    products = settle(functools.reduce(xp.multiply, (groups[i::4] for i in range(4))))
    return settle(fold(xp.add, settle(log(products)))).T


def log_blend(log_terms: Array, weights: Array) -> tuple[Array, Array]:
    """The log of a weighted sum of R terms `(R, m)`, and each term's share of it."""
    logs = settle(log_terms + xp.log(weights)[:, None])
    top = settle(xp.maximum(fold(xp.maximum, logs), np.finfo(logs.dtype).min))
    terms = xp.exp(logs - top)
    total = settle(fold(xp.add, terms))
    return top + log(total), terms / xp.maximum(total, 1)


def fit_low_rank(
    knots: Array,
    v: Array,
    weights: Array,
    log_scale: Array,
    shares: Array,
    steps: int,
    screen: bool,
) -> LowRankPolygon:
    """Fit to points `(d, m)` whose `weights` sum to 1, starting from each term's `shares` `(R, m)`.

    A density q gives point i the weight `q(v_i) exp(log_scale_i)`. Each step multiplies the heights
    by the target's binned weight over the polygon's own, on the same points. Their noise cancels
    as the fit improves, so this ends far closer to the target than linear binning, its start.
    """
    (dim, size), rank = knots.shape, len(shares)
    node, fraction = place(knots, v)
    volumes = hat_areas(knots)[..., None]
    tiny = np.finfo(v.dtype).tiny ** 0.25

    def binned(mass: Array) -> Array:
        """From `(c, m)` to `(d, K, c)`."""

        def one(row: Array) -> Array:
            right = fraction * row
            return bin_sum(node, row - right, dim * size) + bin_sum(node + 1, right, dim * size)

        return each(one, mass).T.reshape(dim, size, -1)

    def floored(heights: Array) -> Array:
        heights /= xp.maximum((heights * volumes).sum(1, keepdims=True), tiny)
        return settle(xp.where(active, heights, 1) + floor)

    def improve(_: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        heights, masses = fit
        log_density, shares = log_blend(_log_products(heights, node, fraction), masses)
        own = xp.exp(xp.minimum(log_density + log_scale, 0))
        sums = binned(settle(xp.concatenate([shares * weights, shares * own])))
        ratio = (sums[..., :rank] + tiny) / (sums[..., rank:] + tiny)
        totals = sums[0].sum(0) + tiny
        overall = totals[:rank] / totals[rank:]
        heights = floored(heights * xp.clip(ratio / overall, 0.3, 2.5))
        return heights, masses * xp.clip(overall, 0.5, 2)

    mass = binned(shares * weights)
    ess = 1 / xp.maximum((weights**2).sum(), 1 / len(weights))
    floor = 0.2 / (ess * steps)
    # Screening keeps flat the axes that a χ² test cannot tell from flat: fitting adds noise.
    misfit = (mass.sum(-1, keepdims=True) - volumes) ** 2 / (volumes + 1 / ess)
    active = (ess * misfit.sum(1, keepdims=True) > 1.5 * size) | (not screen)
    start = floored(mass / xp.maximum(volumes, tiny**2)), mass[0].sum(0)
    heights, masses = repeat(steps, improve, start)
    # With few points an edge is seen too far in, so each knot keeps a part of its neighbours' mass.
    for _ in range(2):
        masses_at = xp.pad(xp.stack([heights, heights * volumes]), ((0, 0), (0, 0), (1, 1), (0, 0)))
        beside = xp.maximum(masses_at[:, :, 2:], masses_at[:, :, :-2])
        spill = xp.minimum(beside[0], 4 * beside[1] / xp.maximum(volumes, tiny**2))
        heights = settle(xp.maximum(heights, xp.minimum(40 / ess, 0.5) * spill))
    return LowRankPolygon.of(
        knots, heights + 4 * floor * active, masses + tiny * (np.arange(rank) == 0)
    )
