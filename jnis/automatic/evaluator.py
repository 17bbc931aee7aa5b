"""Call the user's functions. On the host they are all that is compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.arrays import fetch, held, hosted, xp
from jnis.automatic.objective import Facts, Objective, Sight
from jnis.compiling import bound
from jnis.distributions.box import Flat
from jnis.engine.host import pass_on_failure
from jnis.engine.plan import default_chunk
from jnis.engine.sums import Batch
from jnis.inputs import real_dtype
from jnis.pytree import Static

BLOCK = 256  # any whole number of blocks runs on one compiled function
SHORT_BLOCK = 8  # and a short batch on one other
CLIMBERS = 16  # the same for gradients
_NEGLIGIBLE = 1e-6  # of the mass, for faults that are excused
_REMOTE = 12.0  # how far a flat prior's fault must lie below the proposal's usual log density
_WILD = 200.0  # or how many median deviations away: a map's bends throw a few draws that far
_TYPICAL = 64  # points that tell a median well enough


def _in_blocks(
    kernel: Callable[..., Any], block: int, objective: Objective, z: Array, count: Array, *rest: Any
) -> Any:
    """`kernel` on the first `count` blocks of `z`. Its outputs have the points last."""
    one = jax.jit(lambda part: kernel(objective, part, *rest))
    shapes = jax.eval_shape(one, z[:, :block])
    empty = jax.tree.map(lambda a: jnp.zeros((z.shape[1] // block, *a.shape), a.dtype), shapes)

    def fill(number: Array, outputs: Any) -> Any:
        new = one(lax.dynamic_slice_in_dim(z, number * block, block, 1))
        return jax.tree.map(lambda old, part: old.at[number].set(part), outputs, new)

    return lax.fori_loop(0, count, fill, empty)


def _sight(objective: Objective, z: Array, natural: Any) -> Sight:
    return objective.sight(z, natural)


def _slopes(objective: Objective, z: Array, log_units: Array) -> tuple[Array, Array]:
    """Heights and their gradients, which are NaN if JAX cannot differentiate the functions."""

    def heights(z: Array) -> Array:
        return objective.heights(objective.sight(z), log_units)

    def with_gradients(z: Array) -> tuple[Array, Array]:
        found, pull_back = jax.vjp(heights, z)
        return found, pull_back(jnp.ones_like(found))[0]

    try:
        return jax.jit(with_gradients)(z)
    except (ValueError, TypeError, NotImplementedError):
        return heights(z), jnp.full_like(z, jnp.nan)


class Evaluator:
    """An objective, ready to be evaluated at any number of points."""

    def __init__(self, objective: Objective, facts: Facts) -> None:
        self.objective, self.facts, self.dim = objective, facts, objective.base.dim
        self._bound = functools.cache(lambda *first: bound(*first, objective))

    def _call(self, kernel: Callable[..., Any], block: int, z: Array, *rest: Any) -> Any:
        if not hosted():
            return kernel(self.objective, z, *rest)
        count, z = z.shape[1], z.astype(real_dtype())
        block = block if count % block == 0 else min(block, SHORT_BLOCK)
        most = min(default_chunk(self.dim + self.facts.outputs), 16 * block)
        # A simulator gets its points at once, so that it can spread them over its workers.
        if self.facts.on_host or count % block or most < block:
            found = fetch(self._bound(kernel)(z, *rest))
            pass_on_failure()
            return found
        run, parts = self._bound(_in_blocks, Static(kernel), Static(block)), []
        for start in range(0, count, most):
            size, padded = min(most, count - start), np.zeros((self.dim, most), z.dtype)
            padded[:, :size] = z[:, start : start + size]
            blocks = fetch(run(padded, np.int32(size // block), *rest))
            parts.append(jax.tree.map(lambda a, used=size // block: a[:used], blocks))
        return jax.tree.map(lambda *a: np.concatenate([b for part in a for b in part], -1), *parts)

    def sight(self, z: Array, natural: bool = False) -> Sight:
        """`Objective.sight`."""
        return self._call(_sight, BLOCK, z, np.bool_(natural))

    def heights(self, z: Array, log_units: Array) -> Array:
        """`Objective.heights`."""
        return self.objective.heights(held(self.sight(z)), log_units)

    def slopes(self, z: Array, log_units: Array) -> tuple[Array, Array]:
        """The heights, and their gradients `(d, m)`."""
        return held(self._call(_slopes, CLIMBERS, z, log_units.astype(real_dtype())))

    def weigh(self, z: Array, log_proposal: Array) -> Batch:
        """Evaluate at points drawn with this log density."""
        return self.batch(self.sight(z), log_proposal, z)

    def batch(self, sight: Sight, log_proposal: Array, z: Array | None = None) -> Batch:
        """The points with their weights, of which faults where there is no mass get none."""
        log_weights = xp.where(sight.penalized, -np.inf, sight.log_density - log_proposal)
        values = sight.values
        bad = ~(xp.isfinite(values).all(0) & (log_weights < np.inf))
        if hosted() and not bad.any():
            return Batch(sight.x.T, log_weights, values, None, sight.blurred, None, bad)
        bad &= log_weights != -np.inf
        excused = sight.quiet | _weightless(*held((values, log_weights)), bad)
        if isinstance(self.objective.base, Flat) and z is not None:
            excused |= log_proposal < xp.median(log_proposal) - _REMOTE - self.dim**0.5
            excused |= _wild(z)
        excused &= bad
        log_weights = xp.where(excused, -np.inf, log_weights)
        return Batch(sight.x.T, log_weights, values, None, sight.blurred, None, excused)


def _wild(z: Array) -> Array:
    """Which points lie, on some axis, far beyond the rest."""
    gaps = abs(z - xp.median(z[:, :_TYPICAL], 1)[:, None])
    return (gaps > _WILD * xp.median(gaps[:, :_TYPICAL], 1)[:, None]).any(0)


def _weightless(values: Array, log_weights: Array, bad: Array) -> Array:
    """Whether the `bad` points would be negligible, even with the largest value seen."""
    weights = xp.exp(log_weights - xp.where(xp.isfinite(log_weights), log_weights, -np.inf).max())
    sizes = xp.where(bad, 0, abs(values))
    lost, kept = xp.where(bad, weights, 0).sum(), xp.where(bad, 0, weights)
    small = lost * sizes.max(1) <= _NEGLIGIBLE * (sizes * kept).sum(1)
    return small.all() & (lost <= _NEGLIGIBLE * kept.sum())
