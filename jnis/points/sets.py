"""Whole point sets, and the names by which estimators take them."""

import jax.numpy as jnp
from jax import Array

from jnis.core.compiling import jit_with_static
from jnis.core.inputs import as_count, as_key, lenient
from jnis.core.types import Key
from jnis.points import designs, digital_net
from jnis.points.bits import inside


@jit_with_static(0, 2, 3)
def generate(design: designs.Design, key: Array, n: int, d: int) -> Array:
    """All `n` points of one copy of `design`."""
    size = 1 << (n - 1).bit_length() if isinstance(design, designs.Sobol) else n
    return design.block(design.seeds(key, 1, d)[0], n, d, jnp.int32(0), size)[:n]


def _sizes(n: int, d: int) -> tuple[int, int]:
    if as_count(n, "n") > designs.MAX_POINTS:
        raise ValueError(f"`n` is limited to 2**31 - 1 points, got {n}. Draw several sets.")
    return int(n), as_count(d, "d")


@lenient
def iid(key: Key, n: int, d: int) -> Array:
    """Independent uniform points."""
    return generate(designs.Random(), as_key(key), *_sizes(n, d))


@lenient
def stratified(key: Key, n: int, d: int) -> Array:
    """One uniform point in each of `n` boxes of equal volume: a regular grid if `n = k**d`."""
    return generate(designs.Stratified(), as_key(key), *_sizes(n, d))


@lenient
def latin_hypercube(key: Key, n: int, d: int) -> Array:
    """Points with one coordinate in each of `n` equal slices of every axis."""
    return generate(designs.LatinHypercube(), as_key(key), *_sizes(n, d))


@lenient
def sobol(key: Key, n: int, d: int, *, scramble: bool = True) -> Array:
    """Scrambled Sobol points, most even when `n` is a power of two.

    With `scramble=False` they are SciPy's unscrambled points, moved just inside the cube.
    """
    n, d = _sizes(n, d)
    if scramble:
        return generate(designs.Sobol(), as_key(key), n, d)
    return digital_net.unscrambled(d, 1 << (n - 1).bit_length())[:n]


@lenient
def moment_matched(key: Key, n: int, d: int) -> Array:
    """Independent points, adjusted so that every axis has mean 1/2 and variance 1/12.

    The adjustment is a cubic that keeps 0 and 1 in place. It biases an estimate by O(1/n).
    """
    u = iid(key, as_count(n, "n", least=8), d)
    for _ in range(4):
        t = u - 0.5
        moves = jnp.stack([u * (1 - u), u * (1 - u) * t], axis=-1)
        slopes = jnp.stack([moves.mean(0), (2 * t[..., None] * moves).mean(0)], axis=1)
        misfit = jnp.stack([t.mean(0), (t * t).mean(0) - 1 / 12], axis=1)
        step = jnp.linalg.solve(slopes, -misfit[..., None])[..., 0]
        # A longer step could fold the cubic over.
        step /= jnp.maximum(1, jnp.abs(step) @ jnp.array([1.1, 0.55]))[:, None]
        u = inside(u + (moves * step).sum(-1))
    return u


NAMED = {
    "sobol": (sobol, designs.Sobol()),
    "iid": (iid, designs.Random()),
    "stratified": (stratified, designs.Stratified()),
    "latin_hypercube": (latin_hypercube, designs.LatinHypercube()),
    "moment_matched": (moment_matched, designs.Blockwise(moment_matched)),
}


def as_design(points: object) -> designs.Design:
    """The design that the option `points` names."""
    for name, (function, design) in NAMED.items():
        if points is function or (isinstance(points, str) and points == name):
            return design
    if callable(points):
        return designs.Blockwise(points)
    raise ValueError(
        f"`points` must be one of {', '.join(map(repr, NAMED))} or a function (key, n, d); "
        f"got {points!r}."
    )
