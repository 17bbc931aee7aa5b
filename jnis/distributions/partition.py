"""Tanadkithirun's partition-based proposal: constant on cells, with heads and tails at the ends."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.compiling import compiled
from jnis.core.inputs import as_bounds, as_count, as_real, require
from jnis.core.inversion import running_sum
from jnis.core.numerics import log, settle
from jnis.core.pytree import Static
from jnis.core.tables import lookup, search
from jnis.core.types import Numbers, Support, UserFunction
from jnis.distributions.base import Distribution
from jnis.distributions.partition_axis import Axis
from jnis.distributions.partition_fit import Recipe, fit_cells

MAX_CELLS = 2**22
TAILS = ("auto", "exponential", "polynomial", "pareto")


class Partition(Distribution):
    """A density that gives each cell of a grid a probability. Make one with `fit`.

    It is constant within a cell, except in each axis's two end cells: a generalized Pareto tail
    where the axis is infinite, and a power law where it ends.
    """

    axes: tuple[Axis, ...]
    masses: Array  # one axis per dimension, summing to 1

    @classmethod
    def fit(
        cls,
        log_density: UserFunction,
        bounds: Numbers,
        *,
        cells: int | Sequence[int] | None = None,
        f: UserFunction | None = None,
        self_normalize: bool = False,
        tail: str = "auto",
        tail_shape: Numbers | None = None,
        head_power: Numbers | None = None,
        cutoff: Numbers | None = None,
    ) -> "Partition":
        """Approximate a density from its values at the cells' mid-points.

        Args:
            log_density: a function of one point, up to a constant.
            bounds: `d` pairs `(lo, hi)`; either end may be infinite.
            cells: per axis, one number or `d`. By default 512, and fewer beyond two dimensions.
            f: fit the best proposal for the mean of `f`, `|f| p`, and not `p` itself.
            self_normalize: with `f`, fit `|f - E f| p`.
            tail: `"exponential"`, `"polynomial"`, `"pareto"` or `"auto"`, which is a generalized
                Pareto tail heavier than the density's own.
            tail_shape: the Pareto shape ξ; the density falls as `x^(-1 - 1/ξ)`.
            head_power: a, for a density like `t^(a - 1)` at distance t from a finite bound. By
                default it is measured, and made a little more singular.
            cutoff: the share of the mass to leave to each end cell.
        """
        low, high = as_bounds(bounds)
        dim = len(low)
        wanted = min(512, int(2 ** (18 / dim))) if cells is None else cells
        if np.shape(wanted) not in ((), (dim,)):
            raise ValueError(f"`cells` must be one number or {dim}, got {cells}.")
        least = 0 if cells is None else 4
        counts = tuple(max(4, as_count(c, "cells", least)) for c in np.broadcast_to(wanted, dim))
        if np.prod(counts, dtype=float) > MAX_CELLS:
            raise ValueError(
                f"A partition of {' x '.join(map(str, counts))} cells is too large: the limit is "
                f"{MAX_CELLS:,}. Use fewer `cells`, or jnis.integrate, which scales to many axes."
            )
        if tail not in TAILS:
            raise ValueError(f"`tail` must be one of {', '.join(TAILS)}; got {tail!r}.")
        numbers = {"tail_shape": tail_shape, "head_power": head_power, "cutoff": cutoff}
        for name, value in numbers.items():
            if value is not None:
                numbers[name] = value = as_real(value, name)
                require(
                    lambda v: v.ndim == 0 and v > 0, f"`{name}` must be a positive number.", value
                )
        recipe = Recipe(log_density, f, Static((counts, tail, bool(self_normalize))), **numbers)
        axes, masses = fit_cells(recipe, low, high)
        require(
            np.isfinite,
            "`log_density` is NaN or infinite at some cell's mid-point, or -inf at all of them. "
            "Check it against `bounds`.",
            masses,
        )
        return cls(axes, masses)

    @property
    def dim(self) -> int:
        return len(self.axes)

    @compiled
    def _transform(self, u: Array) -> Array:
        row, columns = jnp.zeros(u.shape[:-1], np.int32), []
        for j, axis in enumerate(self.axes):
            table = self.masses.sum(tuple(range(j + 1, self.dim))).reshape(-1, self.masses.shape[j])
            cell, rest = choose_cell(table, row, u[..., j])
            columns.append(settle(axis.point(cell, rest)))
            row = row * table.shape[1] + cell
        return jnp.stack(columns, -1)

    @compiled
    def _log_prob(self, x: Array) -> Array:
        cells = [axis.cell(x[..., j]) for j, axis in enumerate(self.axes)]
        within = sum(axis.log_density(cells[j], x[..., j]) for j, axis in enumerate(self.axes))
        low, high = self._support()
        outside = ((x < low) | (x > high) | jnp.isinf(x)).any(-1)
        return jnp.where(outside, -jnp.inf, log(self.masses[tuple(cells)]) + within)

    def _support(self) -> Support:
        low, high = jnp.stack([axis.limits for axis in self.axes], 1)
        return low, high


def choose_cell(table: Array, row: Array, u: Array) -> tuple[Array, Array]:
    """Invert each point's row of `table`: the cell, and how far through its mass `u` lies."""
    count, info = table.shape[1], np.finfo(u.dtype)
    ends = settle(running_sum(table)).ravel()
    first = settle(row * (count + 1))
    target = settle(u * lookup(ends, first + count))
    cell = search(lambda cell: lookup(ends, first + cell), target, count)
    rest = (target - lookup(ends, first + cell)) / lookup(table.ravel(), row * count + cell)
    return cell, settle(jnp.clip(rest, info.eps**2, 1 - info.epsneg))
