"""Elementwise kernels, written so that XLA's CPU back end vectorizes them and runs them once."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jnis.core.compiling import on_cpu

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
SECOND = np.array([False, True])[:, None, None]  # of a pair of arrays `(d, m)`
_SHORT = 32  # the longest axis that XLA sums in one kernel
_SMALL = 2048  # numbers in an array whose kernels cost more to compile than to run


@jax.jit
def _through_branch(x: Array) -> Array:
    return lax.cond(lax.optimization_barrier(True), lambda a, b: a, lambda a, b: b, x, x)


@jax.custom_jvp
def settle(x: Array) -> Array:
    """`x` itself, computed once and stored.

    On a CPU, XLA copies a chain of cheap operations into each of its consumers, however long the
    chain is, which multiplies both run time and compile time. It cannot see through a branch.
    """
    return _through_branch(x) if on_cpu() else x


settle.defjvps(lambda tangent, result, x: tangent)


def polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """Horner's rule, with the constant term first."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def log(x: Array) -> Array:
    """The logarithm of `x >= 0`. In float64, XLA's own calls the C library for each element, which
    is slow on a large array."""
    return _series_log(x) if x.dtype == np.float64 and x.size > _SMALL else jnp.log(x)


@jax.custom_jvp
@jax.jit
def _series_log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = s * polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    result = series + exponent.astype(np.int32) * math.log(2)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < jnp.inf, result, x))


_series_log.defjvps(lambda tangent, result, x: tangent / x)


@jax.jit
def normal_tails(z: Array) -> tuple[Array, Array]:
    """Φ(z) and 1 - Φ(z), each to full relative accuracy and never 0."""
    negative = z < 0
    tail = 0.5 * lax.erfc(jnp.where(negative, -z, z) * math.sqrt(0.5))
    tail = settle(jnp.maximum(tail, np.finfo(z.dtype).tiny))
    return jnp.where(negative, tail, 1 - tail), jnp.where(negative, 1 - tail, tail)


def log_upper_tail(z: Array) -> Array:
    """log(1 - Φ(z))."""
    return log(normal_tails(z)[1])


# With L = -log(2 tail) and x = sqrt(L + log 2) - sqrt(log 2), a score is L times this ratio of
# polynomials in x. It is a least-squares fit at Chebyshev nodes, within 1e-15 down to the least
# float. One ratio takes half the operations of the usual three, all of which vector code evaluates.
# fmt: off
_NUMERATOR = (
    1.2533141373154995, 4.758901370058393, 7.377771157754899, 6.1293718174363505,
    3.0169661261614285, 0.912745634102046, 0.16794334010979917, 0.01766110492826187,
    0.0009461444389928732, 2.152427569971352e-05, 1.4430429641636406e-07,
)
_DENOMINATOR = (
    1.0, 4.629608540710679, 9.05305148786954, 9.8211394569588, 6.531954631233876,
    2.7757406998143535, 0.7590680965839658, 0.13020154451329705, 0.013076913916443894,
    0.0006819902790240521, 1.5305092969704557e-05, 1.0203829967445971e-07,
)
# fmt: on


@jax.custom_jvp
@jax.jit
def normal_score(lower: Array, upper: Array) -> Array:
    """The inverse of `normal_tails`."""
    tail = jnp.maximum(jnp.minimum(lower, upper), np.finfo(lower.dtype).tiny)
    depth = abs(log(2 * tail))
    x = jnp.sqrt(depth + math.log(2)) - math.sqrt(math.log(2))
    size = depth * polynomial(_NUMERATOR, x) / polynomial(_DENOMINATOR, x)
    return jnp.where(lower < upper, -size, size)


@normal_score.defjvp
def _normal_score_jvp(
    tails: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    z = normal_score(*tails)
    change = jnp.where(tails[0] < tails[1], tangents[0], -tangents[1])
    return z, change * jnp.exp(z * z / 2 + LOG_ROOT_2PI)


def dot(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product in full precision; accelerators round the factors by default."""
    return jnp.matmul(a, b, precision="highest")


def total(x: Array, axis: int = -1) -> Array:
    """The sum along one of the last two axes. As a product it is a library call, which costs no
    compiling; XLA makes two or three kernels of a long sum."""
    if x.shape[axis] <= _SHORT and x.size <= _SMALL:
        return lax.reduce_sum(x, (axis % x.ndim,))
    ones = np.ones(x.shape[axis], x.dtype)
    if axis in (-1, x.ndim - 1):
        return dot(x, ones)
    if x.ndim == 3:  # a batched product would first transpose x
        return dot(np.kron(np.eye(len(x), dtype=x.dtype), ones), x.reshape(-1, x.shape[2]))
    return dot(ones, x)


@jax.jit
def hypot(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.hypot` for error bars, which have no gradient, in a third of the operations."""
    a, b = jnp.abs(a), jnp.abs(b)
    large, small = jnp.maximum(a, b), jnp.minimum(a, b)
    return large * jnp.sqrt(1 + jnp.where(small < large, small / large, 1) ** 2)


@jax.jit
def log_standard_normal(z: Array) -> Array:
    """The log density of N(0, I) at points `(..., d, m)`."""
    return -0.5 * total(z * z, -2) - z.shape[-2] * LOG_ROOT_2PI


def fold(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """Reduce a leading axis with `jnp.add` or `jnp.maximum`.

    On a CPU, a short one is many times faster as a chain of elementwise operations.
    """
    if x.shape[axis] > 48:
        return (jnp.sum if combine is jnp.add else jnp.max)(x, axis)
    return functools.reduce(combine, jnp.unstack(x, axis=axis))


def largest(scores: Array, count: int) -> Array:
    """The indices of the largest scores along the last axis, which are compared in float32."""
    indices = lax.top_k(scores.astype(np.float32), count)[1]
    # On a CPU, XLA falls back on a full sort if it sees that the result is sliced again.
    return lax.optimization_barrier(indices) if on_cpu() else indices


def with_first_row(first: Array, rows: Array) -> Array:
    """`rows` `(d, m)` with the first replaced. Unlike an update, this fuses with its neighbours."""
    return jnp.where(np.arange(len(rows))[:, None] == 0, first, rows)


@functools.partial(jax.jit, static_argnames="axis")
def log_sum_exp(logs: Array, axis: int = 0) -> Array:
    """`log(sum(exp(logs)))` without overflow."""
    top = logs.max(axis, keepdims=True)
    top = jnp.where(jnp.isfinite(top), top, 0)
    return jnp.log(jnp.exp(logs - top).sum(axis)) + top.squeeze(axis)


def mirror(directions: Array, y: Array) -> Array:
    """Points `(d, m)`, each reflected so that its direction and the first axis swap, up to sign."""
    normals = directions + jnp.where(directions[0] < 0, -1, 1) * (np.arange(len(y)) == 0)[:, None]
    return y - normals * (total(normals * y, 0) / abs(normals[0]))


def apart_by_a_hair(z: Array, spent: Array) -> Array:
    """Points moved by little more than rounding, and differently for each count of calls `spent`.

    A search may come back to a point. A journal would answer that with no call, and would then
    hold fewer calls than the estimate reports.
    """
    rates = np.sqrt(1 + np.arange(len(z), dtype=z.dtype))[:, None]
    turns = spent.astype(z.dtype) + np.arange(1, z.shape[1] + 1, dtype=z.dtype)
    return z + float(np.finfo(z.dtype).eps) ** 0.75 * lax.sin(turns * rates)
