"""Choose a `Partition`'s edges, heads, tails and masses from a log density."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jnis.core.compiling import compiled
from jnis.core.inversion import running_sum
from jnis.core.numerics import normal_tails
from jnis.core.types import (
    UserFunction,
)
from jnis.core.weights import deviation_weights, joint_log_weights
from jnis.distributions.box import Box
from jnis.distributions.partition_axis import Axis

_REFINEMENTS = 8
_FLOOR = 1e-4  # of the mass, spread over all cells, so that none is empty


class Recipe(NamedTuple):
    """The arguments of `Partition.fit`."""

    log_density: UserFunction
    f: UserFunction | None
    switches: Any  # cells per axis, the kind of tail, and whether to self-normalize
    tail_shape: Any
    head_power: Any
    cutoff: Any

    def log_weights(self, x: Array, log_volume: Any, centred: bool) -> Array:
        """The log of the density to match at points `(m, d)`, times `exp(log_volume)`."""
        log_density = jax.vmap(self.log_density)(x)
        if log_density.size != len(x):
            raise ValueError(f"`log_density` must return one number, got {log_density.shape[1:]}.")
        log_weights, f = log_density.ravel() + log_volume, self.f
        if f is None:
            return log_weights
        values = jax.vmap(lambda x: ravel_pytree(f(x))[0] * 1.0, out_axes=1)(x)
        values = jnp.concatenate([values.real, values.imag]) if jnp.iscomplexobj(values) else values
        values = jnp.where(log_weights > -jnp.inf, values, 0)
        if not self.switches[2]:
            return joint_log_weights(values, log_weights)
        if centred:
            return jnp.log(deviation_weights(values, log_weights))
        return log_weights + jnp.log1p(jnp.abs(values).sum(0))

    def masses(self, points: Sequence[Array], log_widths: Sequence[Array]) -> Array:
        """The normalized mass of each cell of a grid."""
        x = jnp.stack(jnp.meshgrid(*points, indexing="ij"), -1)
        log_volume = functools.reduce(jnp.add, jnp.ix_(*log_widths)).ravel()
        return jax.nn.softmax(
            self.log_weights(x.reshape(-1, len(points)), log_volume, True)
        ).reshape(x.shape[:-1])


def _marginal(masses: Array, axis: int) -> Array:
    return masses.sum(tuple(j for j in range(masses.ndim) if j != axis))


def _neighbour_max(a: Array, axis: int) -> Array:
    index = np.arange(a.shape[axis])
    return jnp.maximum(
        a.take(np.maximum(index - 1, 0), axis), a.take(np.minimum(index + 1, index[-1]), axis)
    )


def _refined(edges: Array, mass: Array, cutoff: Array, reach: Array) -> Array:
    """New edges in normal scores: trimmed or extended to the cut-off, and finer where mass is."""
    kept = (jnp.cumsum(mass) > cutoff) & (jnp.cumsum(mass[::-1])[::-1] > cutoff)
    kept |= mass == mass.max()
    kept |= _neighbour_max(kept, 0)
    widths = jnp.diff(edges)
    need = jnp.cbrt(mass * widths**2)
    # A cell far below its neighbour holds a steep fall or a jump, and is split.
    beside = _neighbour_max(need, 0)
    fall = jnp.clip(jnp.log(beside / need), 0, 2)
    need = jnp.where(_neighbour_max(mass, 0) > 10 * cutoff, jnp.fmax(need, fall * beside), need)
    need = jnp.where(kept, need + 0.1 * beside + 0.01 * need.mean(), 0) + 1e-9 * need.max()
    # A wide cell's mid-point says little, so a part of the edges is spread evenly.
    need += 0.4 * need.sum() * kept * widths / (kept * widths).sum()
    # An end cell that still has mass grows outwards.
    grow = jnp.where(mass[jnp.array([0, -1])] > 3 * cutoff, 0.5 * widths[jnp.array([0, -1])], 0)
    edges = jnp.clip(edges.at[0].add(-grow[0]).at[-1].add(grow[1]), -reach[0], reach[1])
    totals = running_sum(need) / need.sum()
    new = jnp.interp(jnp.linspace(1e-5, 1 - 1e-5, len(edges)), totals, edges)
    return jnp.where(jnp.isfinite(new).all(), new, edges)


def _with_ends(recipe: Recipe, j: int, edges: Array, limits: Array, mode: Array) -> Axis:
    """Measure how the density behaves towards both ends of axis `j`, on the line through `mode`."""
    info, tail = np.finfo(edges.dtype), recipe.switches[1]
    inner, sign = edges[jnp.array([0, -1])], jnp.array([-1, 1])
    open_ended, width = jnp.isinf(limits), abs(limits - inner)
    span = jnp.maximum(abs(inner - mode[j]), (edges[-1] - edges[0]) / 10)
    # Two points just past the cut-off, and two far towards the limit.
    far = inner + sign * span * jnp.array([0, 0.05, 30, 300])[:, None]
    closest = jnp.maximum(1e-6 * width, 30 * info.eps * abs(limits))
    near = limits - sign * jnp.minimum(closest * jnp.array([1, 1, 10, 1])[:, None], width)
    at = jnp.where(open_ended, far, near)
    x = jnp.where(np.arange(len(mode)) == j, at.reshape(-1, 1), mode)
    logs = recipe.log_weights(x, 0.0, False).reshape(4, 2)
    hazard = jnp.clip(jnp.nan_to_num((logs[0] - logs[1]) / (0.05 * span)), 0.1 / span, 100 / span)
    index = jnp.nan_to_num((logs[2] - logs[3]) / np.log(10), nan=100, posinf=100)
    power = jnp.where(index < 0, jnp.clip(0.9 * (1 + index), 0.02, 1), 1)
    power = power if recipe.head_power is None else recipe.head_power
    # A line can fall faster than the marginal does, so several axes get heavier tails.
    least = 1.0 if len(mode) > 1 else 0.3
    shape = jnp.maximum(1 / jnp.maximum(0.8 * (index - 1), 0.1), least if tail == "auto" else 0.05)
    shape = shape if recipe.tail_shape is None else recipe.tail_shape
    shape = jnp.where(tail == "exponential", 1e-9, shape)
    scale = shape * span if tail == "polynomial" else 1.5 * (1 + shape) / hazard
    return Axis(
        edges, limits, jnp.where(open_ended, shape, power), jnp.where(open_ended, scale, width)
    )


@compiled
def fit_cells(recipe: Recipe, low: Array, high: Array) -> tuple[tuple[Axis, ...], Array]:
    """Refine a grid in the domain's normal scores, add the end cells, and weigh all cells."""
    counts, dim, info = recipe.switches[0], len(low), np.finfo(low.dtype)
    boxes = [Box(low[j], high[j]) for j in range(dim)]
    cutoff = np.clip(max(counts) ** -3.0, 1e-7, 1e-3) if recipe.cutoff is None else recipe.cutoff
    # Near a bound other than 0, rounding limits how fine the cells can be.
    limits = jnp.stack([low, high], 1)
    reaches = jnp.where(jnp.isinf(limits) | (limits == 0), 8.0, 6.0) * (
        1 if info.bits == 64 else 0.6
    )

    def weigh(scores: list[Array]) -> tuple[list[Array], Array]:
        middles = [(z[1:] + z[:-1]) / 2 for z in scores]
        points = [box._from_normal(z) for box, z in zip(boxes, middles, strict=True)]
        log_widths = [
            jnp.log(jnp.diff(z)) - middle**2 / 2 + box.log_stretch(*normal_tails(middle))
            for box, z, middle in zip(boxes, scores, middles, strict=True)
        ]
        return points, recipe.masses(points, log_widths)

    def refine(_: Array, state: Any) -> Any:
        points, masses = weigh(state[0])
        peak = jnp.unravel_index(jnp.argmax(masses), masses.shape)
        scores = [
            _refined(z, _marginal(masses, j), cutoff, reaches[j]) for j, z in enumerate(state[0])
        ]
        return scores, jnp.stack([x[i] for x, i in zip(points, peak, strict=True)])

    start = [jnp.linspace(-1, 1, count - 1) * min(4.0, count / 5) for count in counts]
    scores, mode = lax.fori_loop(0, _REFINEMENTS, refine, (start, jnp.zeros(dim)))
    axes, points, log_widths = [], [], []
    for j, count in enumerate(counts):
        axis = _with_ends(recipe, j, boxes[j]._from_normal(scores[j]), limits[j], mode)
        # An end cell is judged near its inner edge: further out the density may have died away.
        cells, shares = jnp.arange(count), jnp.full(count, 0.5).at[0].set(0.95).at[-1].set(0.05)
        axes.append(axis)
        points.append(axis.point(cells, shares))
        log_widths.append(-axis.log_density(cells, points[-1]))
    masses = recipe.masses(points, log_widths)
    # Where the density falls steeply, a cell's mid-point is far below its value at the higher face.
    for j in range(dim):
        masses = jnp.maximum(masses, 0.7 * jnp.sqrt(masses * _neighbour_max(masses, j)))
    # A mid-point can miss a jump or fall on a zero, so no cell lies far below its neighbours.
    lifted = functools.reduce(jnp.maximum, (_neighbour_max(masses, j) for j in range(dim)))
    masses = jnp.maximum(masses, lifted / (4 * dim**2)) + _FLOOR / masses.size
    return tuple(axes), masses / masses.sum()
