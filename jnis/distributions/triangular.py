"""The triangular distribution."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import require
from jnis.core.types import Numbers, Support
from jnis.distributions.family import Family, parameters


class Triangular(Family):
    """A density that rises straight from `low` to `mode`, and falls straight to `high`."""

    low: Array
    mode: Array
    high: Array
    lowest: ClassVar[float | None] = None
    edges: ClassVar[tuple[str, ...]] = ("low", "high")

    def __init__(self, low: Numbers, mode: Numbers, high: Numbers) -> None:
        super().__init__(**parameters(low=low, mode=mode, high=high))
        require(
            lambda low, mode, high: (low <= mode) & (mode <= high) & (low < high),
            "`mode` must lie from `low` to `high`, and `low` below `high`, on every axis.",
            self.low, self.mode, self.high,
        )  # fmt: skip

    def _conditions(self) -> list[Array]:
        return [*super()._conditions(), self.low <= self.mode, self.mode <= self.high]

    def _sides(self) -> tuple[Array, Array, Array]:
        """The width, and the shares of it below and above the mode. Neither is quite 0."""
        width, least = self.high - self.low, np.finfo(self.low.dtype).eps ** 2
        below, above = (self.mode - self.low) / width, (self.high - self.mode) / width
        return width, jnp.maximum(below, least), jnp.maximum(above, least)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        width, below, above = self._sides()
        rising = jnp.where(lower < upper, lower < below, upper > above)
        own, other, side = (
            jnp.where(rising, *a) for a in ((lower, upper), (upper, lower), (below, above))
        )
        root = jnp.sqrt(own) * jnp.sqrt(side)
        # Where the mode is an end, a point near it is measured from there, as 1 less the root.
        rest = (other + own * (1 - side)) / (1 + root)
        start, end = jnp.where(rising, root, rest), jnp.where(rising, rest, root)
        return jnp.where(start < end, self.low + width * start, self.high - width * end)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        width, below, above = self._sides()
        start, end = (x - self.low) / width, (self.high - x) / width
        rising = (x < self.mode) | (self.mode == self.high)
        lower = jnp.where(rising, start**2 / below, (start * (1 + end) - below) / above)
        return lower, jnp.where(rising, (end * (1 + start) - above) / below, end**2 / above)

    def _log_density(self, x: Array) -> Array:
        width, below, above = self._sides()
        rising = (x < self.mode) | (self.mode == self.high)
        gap, side = jnp.where(rising, x - self.low, self.high - x), jnp.where(rising, below, above)
        return jnp.log(2 * gap / width / side) - jnp.log(width)

    def _support(self) -> Support:
        return self.low, self.high
