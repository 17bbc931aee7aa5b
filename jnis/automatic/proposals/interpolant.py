"""A polynomial in each cell, through the values at its nodes.

The nodes are Lobatto's, moved just inside the cell. Gauss's would leave a margin in which a jump or
a kink is never seen. A series holds the coefficients of products of Legendre polynomials.
"""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jnis.automatic.learners.cells.settings import ORDERS
from jnis.core.numerics import dot
from jnis.core.tables import lookup
from jnis.core.types import EitherArray

# Of a cell's width: at an inner face, and at the cube's, where f may be singular.
_MARGINS = (1e-6, 1e-3)


def size(dim: int) -> int:
    """The nodes of one cell."""
    return ORDERS[dim - 1] ** dim


def _degrees(dim: int) -> np.ndarray:
    """Of each term on each axis, `(d, P)`."""
    return np.indices((ORDERS[dim - 1],) * dim).reshape(dim, -1)


def knots(dim: int) -> np.ndarray:
    """Lobatto's nodes on one axis of a cell, from 0 to 1."""
    inner = scipy.special.roots_jacobi(ORDERS[dim - 1] - 2, 1, 1)[0]
    return np.concatenate([[0], (inner + 1) / 2, [1]])


@functools.cache
def _rules(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (0, 1), and the matrices from values there to coefficients, by the faces touched."""
    lobatto = knots(dim)
    nodes = np.array([low + lobatto * (1 - low - high) for high in _MARGINS for low in _MARGINS])
    return nodes, np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes - 1, len(lobatto) - 1))


def _faces(low: Array, width: Array) -> Array:
    return (low == 0) + np.int32(2) * (low + width == 1)


def nodes(low: Array, width: Array) -> Array:
    """Of boxes `(B, d)`, as `(d, B, P)`."""
    dim = low.shape[1]
    table = _rules(dim)[0][:, _degrees(dim)].astype(low.dtype)
    own = lookup(table.reshape(4 * dim, -1), (_faces(low, width) * dim + np.arange(dim)).T)
    return low.T[..., None] + width.T[..., None] * own


def coefficients(low: Array, width: Array, values: Array) -> Array:
    """From the values `(B, k, P)` at the nodes, the series of that shape."""
    count = ORDERS[low.shape[1] - 1]
    matrices = lookup(_rules(low.shape[1])[1].astype(low.dtype), _faces(low, width))
    found = values.reshape(*values.shape[:2], count, -1)
    for axis in range(low.shape[1]):
        found = jnp.einsum("bkjr,bij->bkri", found, matrices[:, axis], precision="highest").reshape(
            found.shape
        )
    return found.reshape(values.shape)


def sizes(series: Array, dim: int) -> Array:
    """What the polynomials `(B, k, P)` may leave on each axis, and then their own size.

    The first is read off their last two terms: one alone would miss an even or an odd function.
    """
    degrees, count = _degrees(dim), ORDERS[dim - 1]
    norms = (2 * degrees + 1.0).prod(0) ** -0.5
    rows = np.vstack([(degrees == count - 1) + 0.3 * (degrees == count - 2), np.ones(size(dim))])
    return dot(abs(series), (rows * norms).T.astype(series.dtype))


def interpolate(series: Array, cell: EitherArray, within: Array, *onward: Array) -> Array:
    """The polynomials `(k, m)` of `series` `(C, k, P)`, at places `(d, m)` in their cells.

    Given further places and fractions of the way `onward` to them, it is the linear blend.
    """
    count = ORDERS[len(within) - 1]

    def powers_at(places: Array) -> Array:
        t, degrees = 2 * places[..., None] - 1, np.arange(count)
        first, second = jnp.where(degrees & 1, t, 1), jnp.where(degrees & 2, t**2, 1)
        return first * second * jnp.where(degrees & 4, t**4, 1)

    powers = powers_at(within)
    if onward:
        powers += onward[1][..., None] * (powers_at(onward[0]) - powers)
    legendre = [
        np.pad(np.polynomial.legendre.leg2poly(row[: i + 1]), (0, count - i - 1))
        for i, row in enumerate(np.eye(count))
    ]
    bases = dot(powers, np.transpose(legendre).astype(within.dtype))
    products = functools.reduce(
        lambda a, b: (a[..., None] * b[:, None]).reshape(len(cell), -1), bases
    )
    return dot(
        (lookup(series, cell) * products[:, None]), np.ones(products.shape[1], within.dtype)
    ).T
