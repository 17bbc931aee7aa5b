"""A polynomial in each cell of a tree, through the values at its nodes.

The nodes are Lobatto's, moved just inside the cell. Gauss's would leave a margin in which a jump or
a kink is never seen.
"""

import functools

import numpy as np
from jax import Array

from jnis.arrays import xp
from jnis.automatic.candidates.polynomial import legendre
from jnis.automatic.tree import Tree
from jnis.numerics import dot
from jnis.tables import lookup

# Of a cell's width: at an inner face, and at the cube's, where f may be singular.
_MARGINS = (1e-6, 1e-3)


def order(dim: int, smooth: bool | None = None) -> int:
    """Nodes on each axis. With three axes, only a `smooth` integrand repays many."""
    return 8 if dim < 3 else {True: 7, False: 3, None: 4}[smooth]


def order_of(series: Array, dim: int) -> int:
    """That of coefficients `(..., P)`."""
    return round(series.shape[-1] ** (1 / dim))


@functools.cache
def _rules(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (0, 1), and the matrices from values there to coefficients, by the faces touched."""
    inner = np.polynomial.Legendre.basis(count - 1).deriv().roots().astype(float)
    lobatto = np.concatenate([[0], (inner + 1) / 2, [1]])
    nodes = np.array([low + lobatto * (1 - low - high) for high in _MARGINS for low in _MARGINS])
    bases = np.polynomial.legendre.legvander(2 * nodes - 1, count - 1) * np.sqrt(
        2 * np.arange(count) + 1
    )
    return nodes, np.linalg.inv(bases)


def _faces(tree: Tree, boxes: Array) -> Array:
    low, width = tree.low[boxes], tree.width[boxes]
    return (low == 0) + 2 * (low + width == 1)


def nodes(tree: Tree, boxes: Array, count: int) -> Array:
    """Of B boxes, as `(d, B P)`."""
    dim = tree.low.shape[1]
    own = xp.asarray(_rules(count)[0])[_faces(tree, boxes)]
    own = tree.low[boxes][..., None] + tree.width[boxes][..., None] * own
    grid = np.indices((count,) * dim).reshape(dim, -1)
    return xp.stack([own[:, axis, grid[axis]].ravel() for axis in range(dim)])


def coefficients(tree: Tree, boxes: Array, values: Array, count: int) -> Array:
    """From K rows of values at the `nodes`, Legendre coefficients `(B, K, P)`, the mean first."""
    dim = tree.low.shape[1]
    matrices = xp.asarray(_rules(count)[1])[_faces(tree, boxes)]
    found = values.reshape(len(values), len(boxes), count, -1).swapaxes(0, 1)
    for axis in range(dim):
        found = dot(matrices[:, None, axis], found).mT.reshape(found.shape)
    return found.reshape(len(boxes), len(values), -1)


def roughness(series: Array, dim: int) -> Array:
    """What the polynomials `(B, K, P)` may leave on each axis, `(B, K, d)`: their last two terms.

    One term alone would miss a function that is even or odd in the cell.
    """
    count = order_of(series, dim)
    degrees = np.indices((count,) * dim).reshape(dim, -1).T
    last = (degrees == count - 1) + 0.1 * (degrees == count - 2)
    size = xp.maximum(abs(series).max(-1, keepdims=True), np.finfo(series.dtype).tiny)
    return size * xp.sqrt(dot((series / size) ** 2, last))


def interpolate(series: Array, cell: Array, within: Array) -> Array:
    """The K polynomials `(K, m)` of `series` `(C, K, P)`, at places `(d, m)` in their cells."""
    bases = legendre(2 * within - 1, order_of(series, len(within)))
    products = functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(cell)), bases)
    return dot(lookup(series, cell), products.T[..., None])[..., 0].T
