"""Fit a triangular polygon map to weighted points, with optax's L-BFGS.

The loss is `Σ v - Σ w log q`, where w are the target's weights and v those that the map's density q
gives the same points. Its gradient, `Σ (v - w) ∇log q`, has no noise once q is the target.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jnis.arrays import bin_sum, cholesky, cond, fetch, inverse, largest, while_loop, xp
from jnis.automatic.frames import Frames, contrast, refitted, shrunk
from jnis.automatic.triangular import (
    KNOTS,
    REACH,
    STEP,
    Scores,
    TriangularMap,
    allowed,
    features,
    leader_count,
)
from jnis.compiling import jit
from jnis.inputs import real_dtype
from jnis.numerics import LOG_ROOT_2PI, dot, fold, log
from jnis.pytree import either

_STEPS = 16  # at most for each round; the next round carries on from there
_PRIOR = 0.3  # the size expected of a coefficient, and of a step between neighbouring log heights
_SETTLED = 1e-3  # of the noise in all coefficients together
_SLOW = 0.01  # of the misfit: a step that gains less has met what no map can follow
_CLEAR = 9.0  # a squared coefficient that is this many times its noise is real
_POINTS_EACH = 8  # effective points for each coefficient, below which axes are screened
_SOLVER = optax.scale_by_lbfgs(memory_size=8)


def _knot_tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heights' share in each cell's starting score, their information, and their roughness."""
    hats = np.eye(KNOTS)
    areas = np.cumsum(np.vstack([0 * hats[:1], (hats[1:] + hats[:-1]) * STEP / 2]), 0)
    areas -= areas[KNOTS // 2]
    knots, t = np.linspace(-REACH, REACH, KNOTS), np.linspace(-6, 6, 601)
    own = np.array([np.interp(t, knots, hat) for hat in hats])
    below = np.cumsum(own, 1) * (t[1] - t[0])
    slopes = own - t * (below - below[:, len(t) // 2, None])
    mass = np.exp(-t * t / 2)
    steps = np.diff(hats, axis=0)
    return np.vstack([areas[:1], areas]), slopes * mass @ slopes.T / mass.sum(), steps.T @ steps


_AREAS, _INFORMATION, _ROUGHNESS = _knot_tables()


class Weighted(NamedTuple):
    """Points, with `weights` that sum to 1. A density q gives them `q exp(log_scale)`."""

    z: Array
    weights: Array
    log_scale: Array


def refitted_map(old: TriangularMap, points: Weighted, afresh: Any, zoom: Any) -> TriangularMap:
    """`old` improved, or if `afresh` a map in a new frame, unless that fits worse than `old`."""
    y = old.frame.whiten(points.z)

    def attempt(state: tuple[TriangularMap, Array, Array]) -> tuple[TriangularMap, Array, Array]:
        _, fresh, _ = state
        start = cond(
            fresh, lambda: _restarted(refitted(old.frame, *points, zoom), points), lambda: old
        )
        new, loss = _improved(start, points)
        again = cond(
            fresh, lambda: ~(loss < misfit(old, y, features(y), points).loss), lambda: fresh
        )
        return new, np.False_ & fresh, again

    start = (old, xp.asarray(afresh), xp.asarray(True))
    return while_loop(lambda state: state[2], attempt, start)[0]


def _restarted(frame: Frames, points: Weighted) -> TriangularMap:
    """A first map in `frame`: the axes in order, and each one's mean and scale by regression."""
    z, weights, _ = points
    signed, controlled = contrast(frame, *points)
    frame = frame.triangular(_order(frame, z, signed))
    y = frame.whiten(z)
    terms, noise = features(y), (weights**2).sum()
    unmix = _unmixing(terms, weights, noise)
    basis = dot(unmix, terms).T

    def regressed(rows: Array) -> Array:
        slopes = shrunk(dot(rows * weights, basis), _CLEAR * dot((rows * weights) ** 2, basis**2))
        return dot(xp.where(allowed(len(z)) & ~controlled, slopes, 0), unmix)

    shift = regressed(y)
    residual = y - dot(shift, terms)
    sizes = log(abs(residual) + 1e-9)
    stretch = regressed(sizes - dot(sizes, weights)[:, None])
    before, after = (dot(part**2, weights) for part in (y, residual * xp.exp(-dot(stretch, terms))))
    stretch += (
        xp.log(after / xp.where(controlled, before, 1))[:, None] / 2 * (np.arange(len(terms)) == 0)
    )
    return TriangularMap.normal(frame).replace(shift=shift, stretch=stretch)


def _order(frame: Frames, z: Array, weights: Array) -> Array:
    """The axes, by what knowing them tells of the others' means or scales. Skew breaks ties."""
    own = (z - frame.mean[:, None]) / frame.std()[:, None]
    residual = (
        dot(frame.inverse.T, frame.whiten(z)) / xp.linalg.norm(frame.inverse, axis=0)[:, None]
    )

    def covariance(a: Array, b: Array) -> Array:
        return dot(a * weights, b.T) - dot(a, weights)[:, None] * dot(b, weights)

    squares = xp.minimum(own**2, 9) - 1
    curved = xp.minimum(covariance(squares, residual) ** 2 / 2, 0.99)
    scaled = covariance(own, log(residual**2 + 0.01)) ** 2
    gains = scaled / 4 - xp.log1p(-curved) / 2
    skew = dot(xp.clip(own, -6, 6) ** 3 - 3 * own, weights) ** 2 / 12
    gains = shrunk(xp.sqrt(gains), _CLEAR * (weights**2).sum()) ** 2 * (1 - xp.eye(len(z)))
    return largest(gains.sum(1) + skew / 4, len(z))


def _unmixing(terms: Array, weights: Array, noise: Array) -> Array:
    """The triangular matrix that makes the features orthonormal, their prior included."""
    ridge = noise / _PRIOR**2 + 1e3 * np.finfo(terms.dtype).eps
    return inverse(cholesky(dot(terms * weights, terms.T) + ridge * xp.eye(len(terms))))


class Misfit(NamedTuple):
    """The loss at one map, and what its gradient needs."""

    loss: Array
    excess: Array  # v - w
    at: Scores


def misfit(own: TriangularMap, y: Array, terms: Array, points: Weighted) -> Misfit:
    """The loss, without its prior. A point's v is held at 1, and the loss goes on straight."""
    at = own.scores(y, terms)
    log_density = fold(xp.add, log(at.height) + at.log_squeeze - at.score**2 / 2)
    log_own = log_density + (points.log_scale - len(y) * LOG_ROOT_2PI - own.frame.log_det)
    v = xp.exp(xp.minimum(log_own, 0))
    likelihood = xp.where(points.weights > 0, log_density, 0) - own.frame.log_det
    loss = (v + xp.maximum(log_own, 0)).sum() - dot(likelihood, points.weights)
    return Misfit(loss, v - points.weights, at)


def _pull(at: Scores) -> Array:
    """The slope of the log density in t."""
    return at.bend / at.height - at.score * at.height


def gradient(own: TriangularMap, terms: Array, found: Misfit) -> tuple[Array, Array, Array]:
    """Of the loss, in `shift`, `stretch` and `log_heights`. The host has no `jax.grad`."""
    _, excess, at = found
    pull = _pull(at) * excess
    shift = -dot(pull * xp.exp(at.log_squeeze), terms.T)
    stretch = -dot(pull * at.t + excess, terms.T)

    def by_cell(weights: Array) -> Array:
        return bin_sum(at.cell, weights, len(shift) * (KNOTS + 1)).reshape(-1, KNOTS + 1)

    by_score, by_height = -at.score * excess, excess / at.height
    moment = by_score * at.offset
    both = by_cell(moment + by_height)
    right = by_cell((moment / 2 + by_height) * at.offset)[:, 1:-1] / STEP
    heights = both[:, 1:] - xp.diff(xp.pad(right, ((0, 0), (1, 1))))
    heights += dot(by_cell(by_score), _AREAS) + both[:, :1] * (np.arange(KNOTS) == 0)
    return shift, stretch, heights * xp.exp(own.log_heights)


@jit
def _direction(slope: Array, state: Any, position: Array, first: Array) -> tuple[Array, Any]:
    return _SOLVER.update(slope, either(first, _SOLVER.init(position), state), position)


@functools.cache
def _blank_state(size: int, dtype: np.dtype) -> Any:
    shapes = jax.eval_shape(_SOLVER.init, jax.ShapeDtypeStruct((size,), dtype))
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)


class _Search(NamedTuple):
    position: Array
    loss: Array
    direction: Array
    solver: Any
    steps: Array
    gain: Array  # of the last step that was taken


def _improved(start: TriangularMap, points: Weighted) -> tuple[TriangularMap, Array]:
    """A few steps from `start`, in coordinates where the loss is nearly round, and the loss.

    The prior's strength is in proportion to the gradient's noise, so it fades with the misfit.
    """
    y, weights = start.frame.whiten(points.z), points.weights
    terms, dim = features(y), len(y)
    found = misfit(start, y, terms, points)
    noise = (found.excess**2).sum()
    prior = noise / _PRIOR**2
    unmix, pull = _unmixing(terms, weights, noise), _pull(found.at)
    information = [(pull * xp.exp(found.at.log_squeeze)) ** 2, (pull * found.at.t + 1) ** 2]
    units = [dot(part, weights)[:, None] ** -0.5 for part in information]
    # In a funnel, the narrow end says most about the means.
    narrow = _unmixing(terms, weights * (information[0] * units[0] ** 2).mean(0), noise)
    smooth = inverse(cholesky(_INFORMATION + (prior + 1e-4) * _ROUGHNESS))
    bases = [(units[0], narrow), (units[1], unmix), (1.0, smooth)]
    masks = [allowed(dim), allowed(dim), np.ones((dim, KNOTS), bool)]

    def rounded(own: TriangularMap, found: Misfit) -> list[Array]:
        pulls = (own.shift, own.stretch, dot(own.log_heights, _ROUGHNESS))
        slopes = [a + prior * b for a, b in zip(gradient(own, terms, found), pulls, strict=True)]
        return [unit * dot(a, basis.T) for a, (unit, basis) in zip(slopes, bases, strict=True)]

    def total(own: TriangularMap, found: Misfit) -> Array:
        squares = (own.shift**2 + own.stretch**2).sum() + (xp.diff(own.log_heights) ** 2).sum()
        return found.loss + prior * squares / 2

    first = rounded(start, found)
    plenty = sum(mask.sum() for mask in masks) * _POINTS_EACH * (weights**2).sum() < 1
    free = plenty | (np.arange(dim)[:, None] < leader_count(dim))
    # A far point weighs heavily on every axis at once, so each slope gets its own noise.
    noises = [
        unit**2 * dot(part, (dot(basis, terms) * found.excess).T ** 2)
        for (unit, basis), part in zip(bases, information, strict=False)
    ]
    tests = zip(first, [*noises, noise], masks, strict=True)
    masks = [mask & (free | _stands_out(a**2 / b, mask)) for a, b, mask in tests]

    count = sum(mask.sum() for mask in masks)

    def flat(parts: list[Array]) -> Array:
        return xp.concatenate([(a * m).ravel() for a, m in zip(parts, masks, strict=True)])

    def moved(position: Array) -> TriangularMap:
        parts = xp.split(position, np.cumsum([mask.size for mask in masks])[:-1])
        a, b, c = (
            unit * dot(p.reshape(dim, -1), basis)
            for p, (unit, basis) in zip(parts, bases, strict=True)
        )
        return start.replace(
            shift=start.shift + a, stretch=start.stretch + b, log_heights=start.log_heights + c
        )

    def turned(search: _Search, slope: Array) -> _Search:
        direction, solver = _direction(slope, search.solver, search.position, search.steps == 0)
        return search._replace(direction=fetch(direction), solver=solver)

    def step(search: _Search) -> _Search:
        position = search.position - search.direction
        own = moved(position)
        found = misfit(own, y, terms, points)
        loss, steps = total(own, found), search.steps + 1
        return cond(
            loss < search.loss,
            lambda: turned(
                _Search(position, loss, *search[2:4], steps, search.loss - loss),
                flat(rounded(own, found)),
            ),
            lambda: search._replace(direction=search.direction / 3, steps=steps),
        )

    def unfinished(search: _Search) -> Array:
        # A step within the gradient's own noise gains nothing.
        clear = (search.direction**2).sum() > _SETTLED * noise * count
        return (search.steps < _STEPS) & clear & (search.gain > _SLOW * remaining)

    remaining = (found.excess**2 / (found.excess + 2 * weights + 1e-30)).sum()

    slope = flat(first)
    search = _Search(
        0 * slope,
        total(start, found),
        slope,
        _blank_state(len(slope), real_dtype()),
        xp.int32(0),
        xp.asarray(np.inf, slope.dtype),
    )
    search = while_loop(unfinished, step, turned(search, slope))
    return moved(search.position), search.loss


def _stands_out(ratios: Array, mask: np.ndarray) -> Array:
    """For each axis, whether a squared slope is too far above its noise to be chance."""
    return xp.where(mask, ratios, 0).max(1, keepdims=True) > 2 * np.log(mask.size) + 4
