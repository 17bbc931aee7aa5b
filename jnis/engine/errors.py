"""The error budget: the named parts of an error bar, whose squares add up to its square.

| part | is |
|---|---|
| `sampling` | the scatter of the points |
| `rounding` | what floats lose, in the sums, the weights and the points themselves |
| `unseen` | what may lie where no point has been |
| `faults` | of a probability: the mass at which the margin is NaN |
| `model` | of a surrogate: how far its boundary may be off |
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import real_dtype
from jnis.core.types import Real

PARTS = ("sampling", "rounding", "unseen", "faults")
BOUNDED_TAIL = 0.3  # a Pareto index that bounded terms stay below


class Allowance(NamedTuple):
    """What a pilot knows to be missing from the scatter of the final points."""

    edges: Real  # places where the terms jump, and one point more or less would count in full
    missing: Real  # the share of the mass in modes that may not have been found
    unresolved: Real  # the share that lies between neighbouring floats
    unknown: Real  # the most mass at which a round found an event's margin to be NaN

    @classmethod
    def none(cls) -> "Allowance":
        """With no pilot."""
        return cls._make([np.zeros((), real_dtype())] * len(cls._fields))


def unseen(allowance: Allowance, size: Array, largest: Array, tail_index: Array, n: Array) -> Array:
    """What one more point could bring, for `n` terms of this mean `size`.

    That is a usual term at each edge, and the excess of a Pareto tail over the `largest` term.
    """
    excess = 2 * largest * jnp.clip(tail_index - BOUNDED_TAIL, 0, 1)
    return (allowance.edges * size + excess) / n + allowance.missing * size


def combined(parts: Array) -> Array:
    """The root of the sum of squares along the first axis, at any scale."""
    info = np.finfo(parts.dtype)
    unit = lax.clamp(info.tiny, parts.max(0), 1 / info.tiny)
    return unit * jnp.sqrt(lax.square(parts / unit[None]).sum(0))
