"""Bin widths that minimize the second stage's variance, as estimated from the pilot."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jnis.core.compiling import compiled, jit
from jnis.core.inputs import as_count, lenient
from jnis.core.numerics import fold, largest
from jnis.core.tables import lookup
from jnis.core.types import (
    DistributionLike,
    EitherArray,
    Numbers,
    PyTree,
)
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.points.bits import mix, to_uniform
from jnis.polygon import grid, layout
from jnis.polygon.layout import Sample
from jnis.polygon.rules import as_widths, reference_width

STEPS = 12
FAINT = 1e-5  # of the mean weight: pilot points below it are left out
_LEAST_KEPT = 192  # points, to tune on
_PART_STEPS = 5  # on a part of the sample, whose loss is too noisy to repay more
_LADDER = 2.0 ** np.arange(-4, 2.1, 0.5)  # multiples of the reference width
_AXIS_LADDER = 2.0 ** np.array([-1, 1, 5])  # multiples of one axis's width


def pilot_sample(points: Array, weights: Array, low: EitherArray, high: EitherArray) -> Sample:
    """A pilot as a `Sample`, less the faint points that would only stretch the grid."""
    weights = layout.normalized(weights)
    weights = jnp.where(weights < FAINT / len(weights), 0, weights)
    return Sample._make([points, weights / weights.sum(), low, high])


def pilot_shape(points: Array) -> tuple[int, ...]:
    """The grid for a pilot `(m, d)`. Tuning sweeps it at every step, so it is kept small."""
    return layout.default_shape(points.shape[1], len(points), per_point=2)


def defensive_share(sample: Sample) -> Array:
    """The floor δ. It falls as fast as the polygon's error, and so keeps NIS's rate."""
    return jnp.minimum(0.7 * sample.ess ** (-4 / (sample.points.shape[1] + 4)), 0.5)


def _loss(width: Array, sample: Sample, trial_density: Array, shape: tuple[int, ...]) -> Array:
    """The second stage's second moment, over the square of the integral of `|f| p`."""
    width = jnp.maximum(width, layout.finest_width(sample, shape))
    (_, corners, sides, areas), weights = layout.lay_out(sample, width, shape), sample.weights
    mass, hats = grid.bin_linearly(shape, corners, weights).ravel(), sides / areas
    # Each point is left out of its own density; otherwise the best width is 0.
    others = jnp.maximum(lookup(mass, corners.nodes) - weights * corners.blend, 0)
    density = fold(jnp.add, grid.products(hats) * others) / jnp.maximum(1 - weights, 1e-6)
    share = defensive_share(sample)
    ratio = (1 - share) * density / jnp.where(weights > 0, trial_density, 1) + share
    return len(weights) * jnp.sum(weights**2 / ratio)


def tuned_width(
    sample: Sample,
    trial_density: Array,
    shape: tuple[int, ...],
    optimizer: optax.GradientTransformation | None = None,
    steps: int = STEPS,
) -> Array:
    """Scan a ladder of widths, then each axis alone, then descend on the log widths."""
    dim = len(shape)
    finest = jnp.log(layout.finest_width(sample, shape))
    least, most = sample.extent()
    reference = reference_width(sample)
    widest = jnp.log(jnp.maximum(1.1 * (most - least), 4 * reference))

    def confine(log_width: Array) -> Array:
        return jnp.maximum(jnp.minimum(log_width, widest), finest + 1e-3)

    def loss(log_width: Array) -> Array:
        return jnp.log(_loss(jnp.exp(log_width), sample, trial_density, shape))

    def better(best: tuple[Array, Array], value: Array, at: Array) -> tuple[Array, Array]:
        return jnp.fmin(value, best[0]), jnp.where(value < best[0], at, best[1])

    def try_rung(best: tuple[Array, Array], rung: PyTree) -> tuple[tuple[Array, Array], None]:
        move, from_best = rung
        log_width = confine(jnp.where(from_best, best[1], jnp.log(reference)) + move)
        # Many rungs end at the finest or the widest grid, which may be the best one already.
        known = (log_width == best[1]).all() & (best[0] < np.inf)
        return better(best, lax.cond(known, lambda _: best[0], loss, log_width), log_width), None

    moves = np.log(_LADDER)[:, None].repeat(dim, 1)
    if dim > 1:
        moves = np.concatenate(
            [moves, *(np.log(rung) * np.eye(dim) for rung in _AXIS_LADDER[::-1])]
        )
    rungs = (moves.astype(reference.dtype), np.arange(len(moves)) >= len(_LADDER))
    start = (jnp.array(jnp.inf, reference.dtype), confine(jnp.log(reference)))
    best, _ = lax.scan(try_rung, start, rungs)

    solver = optax.with_extra_args_support(
        optimizer or optax.adam(optax.cosine_decay_schedule(0.17, max(steps, 1)))
    )

    def descend(carry: PyTree, _: None) -> tuple[PyTree, None]:
        log_width, state, best = carry
        value, slope = jax.value_and_grad(loss)(log_width)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        update, state = solver.update(
            slope, state, log_width, value=value, grad=slope, value_fn=loss
        )
        return (confine(log_width + update), state, better(best, value, log_width)), None

    (_, _, best), _ = lax.scan(descend, (best[1], solver.init(best[1]), best), length=steps)
    return jnp.exp(best[1])


def quick_width(sample: Sample, trial_density: Array, shape: tuple[int, ...]) -> Array:
    """`tuned_width`, on a part of the sample if each point has many corners.

    The part keeps every heavy point (priority sampling, of Duffield, Lund and Thorup), so a narrow
    target loses nothing. The width then shrinks at the polygon's own rate in the effective size.
    """
    count, dim = sample.points.shape
    kept = max(count >> (dim - 1), _LEAST_KEPT)
    if dim <= 2 or kept >= count:
        return tuned_width(sample, trial_density, shape)
    chance = to_uniform(*(mix(jnp.arange(count, dtype=np.uint32) + shift) for shift in (1, 2)))
    priorities = sample.weights / chance
    index, (next_best,) = jnp.split(largest(priorities, kept + 1), [kept])
    own = sample.weights[index]
    weights = jnp.where(own > 0, jnp.maximum(own, priorities[next_best]), 0)
    part = sample._replace(points=sample.points[index], weights=weights / weights.sum())
    density = trial_density[index] * own / jnp.where(own > 0, weights, 1)
    width = tuned_width(part, density, shape, steps=_PART_STEPS)
    # An axis that the part leaves flat stays so.
    least, most = part.extent()
    shrunk = width * jnp.where(width < most - least, (part.ess / sample.ess) ** (1 / (dim + 4)), 1)
    return jnp.maximum(shrunk, layout.finest_width(sample, shape))


def _prepare(
    points: Array, weights: Array, trial: Distribution
) -> tuple[Sample, Array, tuple[int, ...]]:
    sample = pilot_sample(points, weights, *trial._support())
    return sample, jnp.exp(trial._log_prob(points)), pilot_shape(points)


@compiled
def _scaled_loss(width: Array, points: Array, weights: Array, trial: Distribution) -> Array:
    return _loss(width, *_prepare(points, weights, trial)) * jnp.mean(weights) ** 2


@functools.lru_cache(maxsize=16)
def _tuner(optimizer: optax.GradientTransformation | None, steps: int) -> Callable[..., Array]:
    return jit(lambda *pilot: tuned_width(*_prepare(*pilot), optimizer, steps))


@lenient
def bin_width_loss(
    bin_width: Numbers, samples: Numbers, weights: Numbers, trial: DistributionLike
) -> Array:
    """The second moment that a polygon with this bin width would give the second stage.

    It is `mean(w² q0(x) / q_h(x))` over a pilot `samples` drawn from `trial` (q0) with `weights`
    `w = |f| p / q0`, each point left out of its own `q_h`. `jax.grad` works in `bin_width`.
    """
    points, weights = layout.checked_sample(samples, weights)
    dim = points.shape[1]
    width = as_widths(bin_width, dim, ())
    return _scaled_loss(width, points, weights, as_distribution(trial, "trial", dim))


@lenient
def tune_bin_width(
    samples: Numbers,
    weights: Numbers,
    trial: DistributionLike,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = STEPS,
) -> Array:
    """The widths, one per axis, that minimize `bin_width_loss`.

    A coarse scan picks the start. Any optax `optimizer` (by default Adam) then takes `steps` steps
    on the log widths, and the best widths seen are returned.
    """
    points, weights = layout.checked_sample(samples, weights)
    trial = as_distribution(trial, "trial", points.shape[1])
    return _tuner(optimizer, as_count(steps, "steps", least=0))(points, weights, trial)
