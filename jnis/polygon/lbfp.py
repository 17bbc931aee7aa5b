"""The linear blend frequency polygon on a full grid."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.compiling import jit, jit_with_static, on_cpu
from jnis.core.inputs import as_bounds, as_count, is_traced, require
from jnis.core.inversion import hat_areas, in_chunks
from jnis.core.numerics import log
from jnis.core.pytree import take
from jnis.core.types import (
    Numbers,
    Support,
)
from jnis.distributions.base import Distribution
from jnis.polygon import grid, layout
from jnis.polygon.rules import RULES, as_widths
from jnis.polygon.tails import Compression


class LBFP(Distribution):
    """A density that interpolates multilinearly between heights on a grid. Make one with `fit`.

    Examples:
        >>> q = LBFP.fit([1.0, 2.0, 2.0, 3.0], bin_width=1.0)
        >>> print(q.knots[0], q.heights)
        [0. 1. 2. 3. 4.] [0.   0.25 0.5  0.25 0.  ]
    """

    knots: tuple[Array, ...]  # per axis, rising; the last may repeat as padding
    marginals: tuple[Array, ...]  # entry k: the heights of the marginal on axes 0 to k
    areas: tuple[Array, ...]  # entry k: their running area along axis k

    def __init__(self, knots: Sequence[Array], heights: Array) -> None:
        super().__init__(tuple(knots), *grid.tables(knots, heights))

    @classmethod
    def fit(
        cls,
        samples: Numbers,
        weights: Numbers | None = None,
        *,
        bin_width: Numbers = "reference",
        bounds: Numbers | None = None,
        max_bins: int | None = None,
    ) -> "LBFP":
        """Estimate the density of `samples`, of shape `(m, d)` or `(m,)`, by linear binning.

        Args:
            samples: the data.
            weights: one non-negative weight per sample, on any scale.
            bin_width: `"reference"`, `"plugin"`, a number, or one number per axis. With either
                rule, the bins of a heavy-tailed axis widen away from its median.
            bounds: `d` pairs `(lo, hi)` that the density must not spill past.
            max_bins: the most bins on an axis; narrower widths are widened to fit. Under a trace,
                where the grid's size cannot follow the data, it has a default that falls with `d`.
        """
        points, weights = layout.checked_sample(samples, weights)
        count, dim = points.shape
        low, high = as_bounds((-np.inf, np.inf) if bounds is None else bounds, dim)
        require(
            lambda x, w, low, high: ((x >= low) & (x <= high)).all(1) | (w == 0),
            "Some `samples` lie outside `bounds`; drop them or widen the bounds.",
            points, weights, low, high,
        )  # fmt: skip
        width = as_widths(bin_width, dim, tuple(RULES))
        rule = width if isinstance(width, str) else None
        given = None if rule else width
        sample, width, cells, scale = _measure(points, weights, low, high, given, rule)
        most = np.inf if max_bins is None else as_count(max_bins, "max_bins", least=3)
        if not is_traced(cells):
            shape = tuple(np.clip(np.ceil(np.asarray(cells, float) - 0.01), 1, most) + 1)
        else:
            shape = layout.default_shape(dim, count) if max_bins is None else (most + 1,) * dim
        polygon = fit_on_grid(sample, width, layout.check_shape(shape))
        return polygon if scale is None else _stretched(polygon, scale, low, high)

    @property
    def dim(self) -> int:
        return len(self.knots)

    @property
    def heights(self) -> Array:
        """The density at every combination of the knots."""
        return self.marginals[-1]

    @property
    def bin_width(self) -> Array:
        """The distance between the first two knots of each axis."""
        return jnp.stack([knots[..., 1] - knots[..., 0] for knots in self.knots], axis=-1)

    def marginal(self, axes: int | Sequence[int]) -> "LBFP":
        """The exact marginal on `axes`, in the order given."""
        chosen = np.atleast_1d(axes)
        valid = chosen.dtype.kind in "iu" and np.all((chosen >= -self.dim) & (chosen < self.dim))
        if not valid or len(set(chosen % self.dim)) != len(chosen):
            raise ValueError(f"`axes` must be distinct axes below {self.dim}, got {axes}.")
        return _marginal(self, tuple(int(axis) % self.dim for axis in chosen))

    def _chunk(self) -> int:
        return max(64, (2**15 if on_cpu() else 2**23) >> max(self.dim, 3))

    @jax.jit
    def _transform(self, u: Array) -> Array:
        return self._draw(u)[0]

    def _draw(self, u: Array) -> tuple[Array, Array]:
        kernel = functools.partial(grid.draw, self.knots, self.marginals, self.areas)
        x, density = in_chunks(kernel, u, self._chunk())
        return x, log(density)

    @jax.jit
    def _log_prob(self, x: Array) -> Array:
        def kernel(x: Array) -> Array:
            density = grid.interpolate(self.heights, grid.surround(self.knots, x))
            return jnp.where(density == 0, -jnp.inf, log(jnp.where(density == 0, 1, density)))

        return in_chunks(kernel, x, self._chunk())

    def _support(self) -> Support:
        return jnp.stack([k[0] for k in self.knots]), jnp.stack([k[-1] for k in self.knots])


@jit_with_static(5)
def _measure(
    points: Array, weights: Array, low: Array, high: Array, width: Any, rule: str | None
) -> tuple[layout.Sample, Array, Array, Compression | None]:
    """The sample, its bin widths, the number of cells that they need, and the scale they are on."""
    sample = layout.Sample(points, layout.normalized(weights), low, high)
    scale = Compression.of(sample) if rule else None
    sample = sample if scale is None else scale.applied(sample)
    width = RULES[rule](sample) if rule else width
    start, end = layout.span(sample, width)
    return sample, width, (end - start) / width, scale


@jit
def _stretched(polygon: LBFP, scale: Compression, low: Array, high: Array) -> LBFP:
    """Back in the sample's own units, with the same mass at each knot."""
    knots = [
        jnp.clip(take(scale, axis).undone(own), low[axis], high[axis])
        for axis, own in enumerate(polygon.knots)
    ]
    before, after = grid.per_volume(polygon.knots), grid.per_volume(knots)
    return LBFP(
        knots, polygon.heights * jnp.where(before > 0, after / jnp.where(before > 0, before, 1), 0)
    )


@jit_with_static(2)
def fit_on_grid(sample: layout.Sample, width: Array, shape: tuple[int, ...]) -> LBFP:
    """The polygon of `sample` on a grid of static `shape`, with `width` raised to fit it."""
    width = jnp.maximum(width, layout.finest_width(sample, shape))
    knots, corners, *_ = layout.lay_out(sample, width, shape)
    mass = grid.bin_linearly(shape, corners, sample.weights)
    return LBFP(knots, mass / mass.sum() * grid.per_volume(knots))


@jit_with_static(1)
def _marginal(polygon: LBFP, axes: tuple[int, ...]) -> LBFP:
    dropped = [axis for axis in range(polygon.dim) if axis not in axes]
    heights = jnp.transpose(polygon.heights, [*axes, *dropped])
    for axis in reversed(dropped):
        heights = (heights * hat_areas(polygon.knots[axis])).sum(-1)
    return LBFP([polygon.knots[axis] for axis in axes], heights)
