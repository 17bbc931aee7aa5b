"""Named parameters as one unconstrained vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jnis.automatic.ledger import Ledger
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot
from jnis.automatic.settings import MOST_DENSE
from jnis.core.inputs import as_real
from jnis.core.types import (
    EitherArray,
    PyTree,
)
from jnis.distributions.box import Flat
from jnis.functions.integrand import MAX_OUTPUTS


class Prepared(NamedTuple):
    """A model, ready to be solved."""

    coordinates: Callable[[Pilot], tuple[Pilot, Ledger]] | None  # see `Method`
    base: Flat
    traced: Callable[[], Objective]
    sites: tuple[tuple[str, int], ...]  # the names of the axes, and how many each has
    axes: tuple[Any, Any] = ((), ())  # see `Estimate`


def check_size(dim: int) -> None:
    """Refuse a model whose parameters could not even be averaged, before it is traced further."""
    if dim > MAX_OUTPUTS:
        raise ValueError(
            f"The model has {dim:,} parameters, and jnis adapts to posteriors in at most "
            f"{MOST_DENSE} dimensions. Use MCMC, or integrate most of the parameters out."
        )


def unconstrained(dim: int, centre: EitherArray | None = None, hints: PyTree = None) -> Flat:
    """A flat prior on all of `dim` axes."""
    infinite = as_real(np.full(dim, np.inf), "")
    return Flat(-infinite, infinite, centre, hints)


def unravel(x: Array, structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> PyTree:
    """A vector as a pytree with leaves of these shapes."""
    parts = jnp.split(x, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return jax.tree.unflatten(structure, list(map(jnp.reshape, parts, shapes)))
