"""Point sets that can be generated one block at a time, in any order."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import real_dtype
from jnis.points import digital_net
from jnis.points.bits import inside, mix, random_words, to_uniform

MAX_POINTS = 2**31 - 1
_SHUFFLE_ROUNDS = 24


@dataclasses.dataclass(frozen=True)
class Design:
    """A randomized point set of `n` points in `d` dimensions."""

    def seeds(self, key: Array, count: int, d: int) -> Array:
        """The random state of `count` independent copies, along the first axis."""
        return jax.random.split(key, count)

    def block(self, seed: Array, n: int, d: int, start: Array, size: int) -> Array:
        """Points `start` to `start + size` of one copy, shape `(size, d)`."""
        raise NotImplementedError


class Sobol(Design):
    """Scrambled Sobol points. Blocks must be aligned powers of two."""

    def seeds(self, key: Array, count: int, d: int) -> Array:
        digital_net.direction_numbers(d)
        return random_words(key, (count, d, digital_net.WORDS))

    def block(self, seed: Array, n: int, d: int, start: Array, size: int) -> Array:
        return digital_net.block(seed, start, size)


class WholeNet(Design):
    """One scrambled Sobol net, whose rows take turns in place of copies: see `whole_net`."""


class Random(Design):
    """Independent points. Each depends on its index alone, so the block size does not matter."""

    def block(self, seed: Array, n: int, d: int, start: Array, size: int) -> Array:
        def point(index: Array) -> Array:
            return jax.random.bits(jax.random.fold_in(seed, index), (d,), np.uint32)

        words = jax.vmap(point)(_indices(start, size))
        return to_uniform(words, mix(words))


class Stratified(Random):
    """One point in each of `n` boxes of equal volume, for any `n`.

    Each axis cuts its box into slabs, whose widths are in proportion to the points they hold.
    """

    def block(self, seed: Array, n: int, d: int, start: Array, size: int) -> Array:
        jitter = super().block(seed, n, d, start, size)
        index, count = _indices(start, size), jnp.full(size, n, np.int32)
        cut, columns, fewest = min(d, max(1, int(math.log2(n)))), [], n
        for axis in range(cut):
            if axis == cut - 1:
                first, held = index, jnp.ones_like(count)
            else:
                slabs = max(1, round(fewest ** (1 / (cut - axis))))
                fewest //= slabs
                small, extra = count // slabs, count % slabs
                edge = extra * (small + 1)
                held = jnp.where(index < edge, small + 1, small)
                first = index - jnp.where(index < edge, index, index - edge) % held
            columns.append((first + jitter[:, axis] * held) / count)
            index, count = index - first, held
        return inside(jnp.concatenate([jnp.stack(columns, axis=1), jitter[:, cut:]], axis=1))


class LatinHypercube(Random):
    """One point in each of `n` slices of every axis.

    A swap-or-not shuffle gives each index its slice without storing a permutation.
    """

    def block(self, seed: Array, n: int, d: int, start: Array, size: int) -> Array:
        jitter_key, pivot_key, salt_key = jax.random.split(seed, 3)
        pivots = jax.random.randint(pivot_key, (_SHUFFLE_ROUNDS + 1, d), 0, n, np.int32)
        salts = jax.random.bits(salt_key, (_SHUFFLE_ROUNDS, d), np.uint32)

        def reflect(pivot: Array, slot: Array) -> Array:
            return jnp.where(pivot < slot, pivot - slot + n, pivot - slot)

        def swap(step: Array, slot: Array) -> Array:
            partner = reflect(pivots[step], slot)
            coin = mix(jnp.maximum(slot, partner).astype(np.uint32) ^ salts[step])
            return jnp.where(coin >> 31, partner, slot)

        slot = jnp.broadcast_to(_indices(start, size)[:, None], (size, d))
        # The last, unconditional reflection makes every point exactly uniform.
        slot = reflect(pivots[-1], lax.fori_loop(0, _SHUFFLE_ROUNDS, swap, slot))
        return inside((slot + super().block(jitter_key, n, d, start, size)) / n)


@dataclasses.dataclass(frozen=True)
class Blockwise(Design):
    """An independent call of `function(key, size, d)` for every block."""

    function: Callable[[Array, int, int], Array]

    def block(self, seed: Array, n: int, d: int, start: Array, size: int) -> Array:
        u = jnp.asarray(self.function(jax.random.fold_in(seed, start), size, d), real_dtype())
        if u.shape != (size, d):
            raise ValueError(f"`points(key, {size}, {d})` must return that shape, got {u.shape}.")
        return jnp.where((u >= 0) & (u <= 1), inside(u), jnp.nan)


def _indices(start: Array, size: int) -> Array:
    return start.astype(np.int32) + jnp.arange(size, dtype=np.int32)
