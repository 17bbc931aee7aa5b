"""Check the posterior draws that a user brings, and lay them out as one batch."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jnis.core.inputs import as_real, is_traced, require

LEAST = 100
KEPT = 1024  # so that any number of draws shares one compiled program


def thinned(draws: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """`KEPT` draws of each site that has a shape, of which any first few span all the chains."""
    if missing := [name for name in shapes if name not in draws]:
        raise ValueError(
            f"`draws` lacks {', '.join(f'`{name}`' for name in missing)}. It needs every latent "
            f"site of this model, and has {', '.join(f'`{name}`' for name in draws) or 'none'}."
        )
    arrays = {name: as_real(draws[name], f"draws[{name!r}]") for name in shapes}
    leading = {name: _leading(name, arrays[name].shape, shapes[name]) for name in shapes}
    if len(set(leading.values())) > 1:
        raise ValueError(f"`draws` must hold as many draws of every site, but has {leading}.")
    count = math.prod(next(iter(leading.values())))
    if count < LEAST:
        raise ValueError(f"`draws` holds {count} draws, which is too few. It needs {LEAST}.")
    # Multiples of the golden ratio fill an interval evenly, however many are taken.
    chosen = (np.arange(KEPT) * (5**0.5 - 1) / 2 % 1 * count).astype(int)
    kept = {}
    for name, array in arrays.items():
        require(np.isfinite, f"`draws[{name!r}]` holds NaN or infinity.", array)
        kept[name] = (jnp if is_traced(array) else np).asarray(array).reshape(count, *shapes[name])
        if not is_traced(array) and array.size and not np.ptp(kept[name], axis=0).any():
            raise ValueError(f"`draws[{name!r}]` never changes: the chain is stuck.")
    return {name: array[chosen] for name, array in kept.items()}


def _leading(name: str, shape: tuple[int, ...], wanted: tuple[int, ...]) -> tuple[int, ...]:
    count = len(shape) - len(wanted)
    if count not in (1, 2) or shape[count:] != wanted:
        sizes = "".join(f", {size}" for size in wanted)
        raise ValueError(
            f"`draws[{name!r}]` must have the shape (draws{sizes or ','}) or "
            f"(chains, draws{sizes}), got {shape}."
        )
    return shape[:count]
