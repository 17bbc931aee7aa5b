"""Quantiles of kept samples and what lies beyond them, with their errors and derivatives.

A quantile inverts the distribution function of all points together, since a mean of the
replicates' quantiles would be biased. Each tail is summed from its own end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, is_traced, real_dtype, require
from jnis.core.numerics import dot
from jnis.core.types import Numbers
from jnis.engine import scatter
from jnis.engine.diagnostics import LEAST_ESS, flag, hill_index
from jnis.engine.errors import combined
from jnis.engine.status import Status

_WINDOW = 0.2  # in the log of a tail: the points this near a quantile show its slope
_ONE_POINT = 0.4  # of a point's weight: what no scatter shows of where between two a quantile lies
_NO_MEAN = 0.85  # a Pareto index from which a mean is not told from none. It has none from 1


class Levels(NamedTuple):
    """Each is a probability beyond a point, on the side of a sign."""

    tails: Array
    signs: Array

    @classmethod
    def of(cls, levels: Numbers, upper: bool = False) -> "Levels":
        """Flat, and in the nearer tail unless the `upper` one is asked for."""
        own = as_real(levels, "levels").ravel()
        # 1 - 1e-9 is no float32, but its tail is.
        own = own if is_traced(own) else np.asarray(levels, float).ravel()
        require(
            lambda own: own.size and ((own > 0) & (own < 1)).all(),
            "`levels` must be one or more probabilities between 0 and 1, such as 0.99.",
            own,
        )
        signs = 2 * ((own >= 0.5) | upper) - 1
        return cls._make(a.astype(real_dtype()) for a in ((signs > 0) - signs * own, signs))


class Ranked(NamedTuple):
    """Values in rising order, with the weight up to each and the weight after it."""

    values: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Ranked":
        """Those with no weight go last, and are never a quantile."""
        values, weights = lax.stop_gradient((values, weights))
        top = jnp.where(weights > 0, values, -np.inf).max()
        values, weights = lax.sort((jnp.where(weights > 0, values, top), weights), num_keys=1)
        after = jnp.append(lax.cumsum(weights[1:], reverse=True), 0)
        return cls(values, lax.cumsum(weights), after)

    def at(self, tails: Array, signs: Array) -> Array:
        """The least values at which the distribution function has reached these levels."""
        upper, lower = jnp.searchsorted(-self.above, -tails), jnp.searchsorted(self.below, tails)
        return self.values[jnp.minimum(jnp.where(signs > 0, upper, lower), len(self.values) - 1)]


class Sample(NamedTuple):
    """Kept points of one real output."""

    values: Array
    weights: Array
    places: Array  # see `loop.Kept`


class Statistic(NamedTuple):
    """Along the last axis of the first three, there is an entry for each output."""

    value: Array
    contrasts: Array
    unseen: Array  # the error beside that of the contrasts
    status: Array


def _change(x: Array) -> Array:
    """Zeros with the derivative of `x`."""
    return x - lax.stop_gradient(x)


def _trouble(terms: Array) -> Array:
    """The flags of a sum of these terms."""
    terms = abs(lax.stop_gradient(terms))
    terms /= jnp.maximum(terms.max(), np.finfo(terms.dtype).tiny)
    heavy = hill_index(jnp.pad(terms, (0, 65))[None], (terms > 0).sum())[1]
    few = terms.sum() ** 2 < LEAST_ESS * (terms**2).sum()
    unseen = ~(terms.max() > 0)
    return (
        flag(unseen, Status.NOTHING_SEEN)
        | flag(few, Status.FEW_WEIGHTS)
        | flag(heavy, Status.HEAVY_TAIL)
    )


class _Boundary(NamedTuple):
    """What the points near a level say."""

    slope: Array  # how far the value moves out for each unit of probability that is taken away
    kernel: Array  # weights for a mean given that value. They are exact for a linear function of it


def _boundary(sample: Sample, ranked: Ranked, cut: Array, tail: Array, sign: Array) -> _Boundary:
    values, weights, _ = lax.stop_gradient(sample)
    window = jnp.minimum(_WINDOW, -jnp.log(tail) / 2)
    far, near = ranked.at(tail * jnp.exp(jnp.stack([-window, window])), sign)
    inside = (values >= jnp.minimum(far, near)) & (values <= jnp.maximum(far, near))
    kernel, gaps = (
        jnp.where(inside, weights, 0),
        jnp.where(inside, (values - cut) / (far - near), 0),
    )
    kernel, gaps = kernel / kernel.sum(), jnp.nan_to_num(gaps, posinf=0, neginf=0)
    mean = dot(kernel, gaps)
    spread = dot(kernel, (gaps - mean) ** 2)
    kernel *= 1 - jnp.where(spread > 1e-3, mean * (gaps - mean) / spread, 0)
    return _Boundary(abs(far - near) / (2 * window * tail), jnp.nan_to_num(kernel))


def _beyond(sample: Sample, cut: Array, sign: Array) -> Array:
    return (sample.weights > 0) & (sign * (sample.values - cut) >= 0)


def quantile(
    sample: Sample, ranked: Ranked, tail: Array, sign: Array, normalized: bool
) -> Statistic:
    """At one level. The weights sum to 1 if they are `normalized`, and otherwise on average."""
    cut = ranked.at(tail, sign)
    beyond, (slope, kernel) = _beyond(sample, cut, sign), _boundary(sample, ranked, cut, tail, sign)
    terms = sample.weights * (beyond - tail * normalized)
    moves = kernel * _change(sample.values)
    both = jnp.stack(
        [lax.stop_gradient(terms), sign * slope * terms + moves - kernel * moves.sum()]
    )
    of_tail, contrasts = scatter.of_terms(both, sample.places).T
    tied = lax.stop_gradient(jnp.where(sample.values == cut, sample.weights, 0))
    error = jnp.hypot(combined(abs(lax.stop_gradient(of_tail))), _ONE_POINT * tied.max())
    far, near = ranked.at(jnp.maximum(tail + 3 * error * np.array([-1, 1], np.float32), 0), sign)
    # Well within an atom a quantile is exact. Beside a gap it may be on either side.
    exact = (far == near) & ((tied > 0).sum() > 1)
    unseen = jnp.maximum(slope * _ONE_POINT * tied.max(), abs(far - near) / 6 - slope * error)
    contrasts = jnp.where(exact, _change(contrasts), contrasts)
    value = cut + moves.sum() + jnp.where(exact, 0, sign * slope * _change(terms).sum())
    return Statistic(
        value[None], contrasts[:, None], (unseen * ~exact)[None], _trouble(sample.weights * beyond)
    )


def exceedance(sample: Sample, ranked: Ranked, threshold: Array) -> Statistic:
    """The probability of a value above one `threshold`."""
    above = (sample.weights > 0) & (sample.values > threshold)
    upper = lax.stop_gradient(dot(1.0 * above, sample.weights)) <= 0.5
    sign, terms = jnp.where(upper, 1, -1), sample.weights * (above == upper)
    tail = lax.stop_gradient(terms.sum())
    slope, kernel = _boundary(sample, ranked, lax.stop_gradient(threshold), tail, sign)
    density = jnp.where(slope > 0, 1 / slope, 0)
    moves = density * kernel * (_change(sample.values) - _change(threshold))
    contrasts = scatter.of_terms((sign * terms + moves)[None], sample.places)
    value = jnp.where(upper, terms.sum(), 1 - terms.sum()) + moves.sum()
    nearest = jnp.argmin(jnp.where(terms > 0, abs(sample.values - threshold), np.inf))
    unseen = _ONE_POINT * lax.stop_gradient(terms[nearest])
    status = _trouble(terms) * (upper | (tail > 0))
    return Statistic(value[None], contrasts, unseen[None], status)


def shortfall(sample: Sample, ranked: Ranked, tail: Array, parts: Array) -> Statistic:
    """The mean of the value and of each of the `parts` `(k, m)`, from the quantile on."""
    sign, cut = jnp.ones_like(tail), ranked.at(tail, jnp.ones_like(tail))
    beyond, (slope, kernel) = _beyond(sample, cut, sign), _boundary(sample, ranked, cut, tail, sign)
    rows = jnp.where(beyond | (kernel != 0), jnp.vstack([sample.values, parts]), 0)
    # Less their means at the boundary, the terms do not feel an error in the quantile.
    centres = lax.stop_gradient(dot(rows, kernel)).at[0].set(cut)
    rows -= centres[:, None]
    atom = (beyond & (sample.values == cut)).sum() > 1
    mass = jnp.where(atom, dot(1.0 * beyond, sample.weights), tail)
    terms = jnp.where(beyond, sample.weights * rows, 0) / mass
    # Without an atom the boundary moves, and the point on it counts for only a part of its weight.
    moved = _change(sample.values) - dot(kernel, _change(sample.values))
    terms += jnp.where(atom | (slope == 0), 0, kernel * moved / (slope * tail)) * lax.stop_gradient(
        rows
    )
    spare = jnp.where(atom, 0, lax.stop_gradient(dot(1.0 * beyond, sample.weights)) / tail - 1)
    terms -= jnp.where(beyond & (sample.values == cut), spare * rows, 0)
    excess = terms.sum(1)
    shares = jnp.where(atom & beyond, sample.weights / mass, 0)
    contrasts = scatter.of_terms(terms - shares * excess[:, None], sample.places)
    steps = jnp.diff(ranked.at(tail / np.array([1, 4, 16], np.float32), sign))
    index = jnp.where(steps[0] > 0, jnp.log(steps[1] / steps[0]) / np.log(4), 0)
    status = _trouble(terms[0]) & ~np.int32(Status.NOTHING_SEEN)
    status |= flag((index > _NO_MEAN) & ~atom, Status.HEAVY_TAIL)
    largest = abs(lax.stop_gradient(terms)).max(1)
    return Statistic(centres + excess, contrasts, _ONE_POINT * largest, status)


def given(sample: Sample, parts: Array) -> Statistic:
    """The means of the `parts` `(k, m)`, given the event of which the values are the indicator."""
    weights = sample.weights * sample.values
    weights /= weights.sum()
    parts = jnp.where(lax.stop_gradient(weights) > 0, parts, 0)
    value = dot(parts, weights)
    terms = weights * (parts - value[:, None])
    status = jnp.bitwise_or.reduce(lax.map(_trouble, terms)) & np.int32(Status.HEAVY_TAIL)
    return Statistic(
        value, scatter.of_terms(terms, sample.places), 0 * lax.stop_gradient(value), status
    )
