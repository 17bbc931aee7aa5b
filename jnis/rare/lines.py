"""Integrate across the boundary along lines, so that its jump costs Sobol points nothing.

Each design point has a family of parallel lines, and the part of space where its half-space is the
deepest. Two secant steps put the boundary at `t` on a line, which gives `Φ(-t)`. A third point,
drawn at random on the line, adds whatever "fails beyond `t`" gets wrong, so the sum is unbiased.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluated, Evaluator, in_use
from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import log_add
from jnis.core import control
from jnis.core.compiling import detached, step, tangent_only
from jnis.core.inputs import is_traced
from jnis.core.numerics import (
    LOG_ROOT_2PI,
    dot,
    log,
    log_standard_normal,
    log_upper_tail,
    mirror,
    normal_score,
    normal_tails,
    total,
)
from jnis.core.pytree import put, take
from jnis.core.tables import lookup
from jnis.core.types import Count
from jnis.engine.sums import Batch
from jnis.rare.choice import choose
from jnis.rare.descent import FURTHEST, DesignPoints
from jnis.rare.event import fails
from jnis.rare.settings import LONGEST_MOVE

COST = 3  # evaluations on a line
_FADED = 25.0  # no point goes where the log density is this far below the boundary's
# These define stored lines, and so are part of the file format.
_PADDING = 1 / 4  # of the lines: from a wide normal, for where the fit is too narrow
_WIDER = 0.15, 0.4  # the fitted normal and that one, over the root of the dimension
_NEAR, _BEYOND = 5 / 16, 1 / 2  # of the third points; the rest lie anywhere on the line


class Along(NamedTuple):
    """A density on each line, about its boundary `t`."""

    t: Array
    near: Array  # the scale of the part next to it
    edge: Array  # where the normal tail begins, at `t` or before it
    start: Array  # of the part of the line that counts

    def _wide(self) -> tuple[Array, Array, Array]:
        """The centre and scale of the part that looks anywhere, and whether it is one-sided.

        Another mode's region is likeliest to reach in at the start, so one past 0 is the centre.
        """
        late = self.start > 0
        scale = jnp.where(
            late, jnp.clip((self.t - self.start) / 2, 0.5, 4), jnp.clip(abs(self.t), 1.5, 8)
        )
        return jnp.where(late, self.start, 0), scale, late

    def draw(self, u: Array) -> Array:
        """Places on the lines."""
        close, beyond, eps = u < _NEAR, u < _NEAR + _BEYOND, np.finfo(u.dtype).epsneg
        u = jnp.where(
            close,
            u / _NEAR,
            jnp.where(beyond, (u - _NEAR) / _BEYOND, (1 - u) / (1 - _NEAR - _BEYOND)),
        )
        u, (centre, scale, late) = jnp.clip(u, eps, 1 - eps), self._wide()
        upper = u * jnp.where(beyond, normal_tails(self.edge)[1], jnp.where(late, 0.5, 1))
        s = normal_score(1 - upper, upper)
        # Cauchy's tails, since a secant step can be far worse than its length suggests.
        s = jnp.where(
            close,
            self.t + self.near * jnp.tan(np.pi * (u - 0.5)),
            jnp.where(beyond, s, centre + scale * s),
        )
        return jnp.clip(s, -FURTHEST - 1, FURTHEST + 1)

    def log_ratio(self, s: Array) -> Array:
        """The log of the standard normal density over this one."""
        centre, scale, late = self._wide()
        close = _NEAR / (np.pi * self.near * (1 + ((s - self.t) / self.near) ** 2))
        wide = (
            (1 - _NEAR - _BEYOND)
            * (1 + late)
            / scale
            * jnp.exp(-(((s - centre) / scale) ** 2) / 2 - LOG_ROOT_2PI)
        )
        plain = -s * s / 2 - LOG_ROOT_2PI
        beyond = jnp.where(s >= self.edge, _BEYOND * jnp.exp(plain - log_upper_tail(self.edge)), 0)
        return plain - log(close + beyond + jnp.where(late & (s < centre), 0, wide))


class Feet(NamedTuple):
    """Lines, by their points nearest the origin."""

    mode: Array  # (m,)
    v: Array  # (d - 1, m), in the mode's own axes
    z: Array  # (d, m)
    direction: Array  # (d, m)
    log_ratio: Array  # of N(0, I) to the density that they were drawn from
    log_fitted: Array  # of the fitted probability of failure on each
    start: Array  # where the mode's part of space begins
    spare: Array  # a uniform for each


class Crossed(NamedTuple):
    """Lines, as far as their three points have been evaluated."""

    z: Array  # to evaluate next
    places: Array  # (3, m), along the lines
    x: Array  # (3, d, m)
    margins: Array  # (3, m)
    blurred: Array  # (3, m)
    t: Array  # the boundary. Its gradient is that of the true one
    slope: Array
    log_check: Array  # the third point's weight on its line


def _boundary(log_tail: Array) -> Array:
    """The place beyond which a normal has this much mass."""
    tail = jnp.exp(jnp.minimum(log_tail, -1e-6))
    return normal_score(1 - tail, tail)


class Lines(Proposal):
    """For each mode, a normal that draws its lines in proportion to their probability of failure.

    As a density of single points, it is placed about the boundary that this implies.
    """

    directions: Array  # (R, d)
    distances: Array  # (R,): inf where not in use
    slopes: Array  # (R,)
    log_masses: Array  # (R,)
    frames: Frame  # a stack, on d - 1 axes
    # (R, d - 1, d - 1): rotations that put Sobol's best axes where the boundary bends the most.
    turns: Array | None = None

    @classmethod
    def through(cls, found: DesignPoints) -> "Lines":
        """As if every boundary were flat."""
        most, dim = found.directions.shape
        frames = Frame.standard(dim - 1, most)
        return cls(*found, found.log_masses(), frames, frames.root)

    @property
    def count(self) -> Array:
        """Of the modes in use, which come first."""
        return (self.distances < np.inf).sum(dtype=np.int32)

    def edges(self) -> Count:
        """However flat the boundaries, a line may pass where two of them cross."""
        return jnp.minimum(self.count - 1, 1)

    def _shares(self) -> Array:
        """Of the lines. Light modes get more than their share."""
        shares = jnp.exp(0.75 * (self.log_masses - self.log_masses.max()))
        return shares / total(shares)

    def _widths(self) -> tuple[float, ...]:
        return tuple(1 + wider / self.directions.shape[1] ** 0.5 for wider in _WIDER)

    def _weighed(self, mode: Array, squares: Array) -> tuple[Array, Array]:
        """`Feet.log_ratio` and `log_fitted`, from the squared lengths of v, of v less its mode's
        mean, and of v in its mode's frame."""
        (main, pad), dim = self._widths(), self.directions.shape[1] - 1
        plain, log_det = -squares[0] / 2, lookup(self.frames.log_det, mode)
        log_density = log_add(
            -squares[2] / (2 * main**2) - log_det + float(np.log((1 - _PADDING) * main**-dim)),
            -squares[1] / (2 * pad**2) + float(np.log(_PADDING * pad**-dim)),
        )
        log_ratio = plain - log_density - lookup(log(self._shares()), mode)
        return log_ratio, lookup(self.log_masses, mode) - squares[2] / 2 - log_det - plain

    def feet(self, u: Array) -> Feet:
        """Lines from uniforms `(d, m)`."""
        parts = self._shares()[:, None] * np.array([1 - _PADDING, _PADDING], u.dtype)
        part, u = choose(parts.ravel(), u)
        (main, pad), mode, e = self._widths(), part >> 1, normal_score(u[:-1], 1 - u[:-1])

        def add(r: Array, both: Array) -> Array:
            frame = take(self.frames, r)
            y = e if self.turns is None else dot(take(self.turns, r), e)
            own = dot(jnp.stack([main * frame.root, pad * frame.inverse]), y)
            own = jnp.where(part & 1, jnp.stack([pad * y, own[1]]), jnp.stack([own[0], main * y]))
            return jnp.where(mode == r, own, both)

        centred, whitened = lax.fori_loop(0, self.count, add, jnp.zeros((2, *e.shape), u.dtype))
        v, direction = centred + lookup(self.frames.mean, mode).T, lookup(self.directions, mode).T
        z = mirror(direction, jnp.pad(v, ((1, 0), (0, 0))))
        # The place on each line from which its own half-space is the deepest.
        apart = 1 - dot(self.directions, direction)
        starts = (
            dot(self.directions, z) - self.distances[:, None] + lookup(self.distances, mode)
        ) / apart
        start = jnp.clip(jnp.where(apart > 1e-4, starts, -np.inf).max(0), -FURTHEST, FURTHEST)
        weighed = self._weighed(mode, total(jnp.stack([v, centred, whitened]) ** 2, -2))
        return Feet(mode, v, z, direction, *weighed, start, u[-1])

    def _guess(self, mode: Array, log_fitted: Array) -> Array:
        """Of the boundary. One too far out could lie past a failure region, and the fit would then
        keep it there."""
        distance, usual = lookup(self.distances, mode), lookup(self.log_masses, mode)
        t = _boundary(jnp.stack([log_fitted, usual]))
        return jnp.clip(t[0], distance - 3, jnp.maximum(t[1], distance) + 0.5)

    def _about(self, mode: Array, log_fitted: Array) -> Along:
        t = self._guess(mode, log_fitted)
        return Along(t, 0.25 / jnp.maximum(t, 1), t, jnp.full_like(t, -np.inf))

    def draw(self, u: Array) -> Array:
        feet = self.feet(u)
        return feet.z + feet.direction * self._about(feet.mode, feet.log_fitted).draw(feet.spare)

    def log_prob(self, z: Array) -> Array:
        def add(r: Array, earlier: Array) -> Array:
            frame, direction, mode = (
                take(self.frames, r),
                self.directions[r],
                jnp.full(z.shape[1], r),
            )
            v = mirror(direction[:, None], z)[1:]
            squares = total(jnp.stack([v, v - frame.mean[:, None], frame.whiten(v)]) ** 2, -2)
            log_ratio, log_fitted = self._weighed(mode, squares)
            return log_add(
                earlier, -log_ratio - self._about(mode, log_fitted).log_ratio(dot(direction, z))
            )

        return log_standard_normal(z) + lax.fori_loop(
            0, self.count, add, jnp.full_like(z[0], -np.inf)
        )

    @step()
    def _begin(self, u: Array) -> tuple[Feet, Crossed]:
        feet = self.feet(u)
        first = jnp.maximum(self._guess(feet.mode, feet.log_fitted), feet.start)
        zeros = jnp.zeros((COST, len(first)), u.dtype)
        x = jnp.zeros((COST, *u.shape), u.dtype)
        return feet, Crossed(
            feet.z + feet.direction * first, zeros + first, x, zeros, zeros, *zeros
        )

    @step()
    def _advanced(self, feet: Feet, old: Crossed, seen: Evaluated, number: Array) -> Crossed:
        """With one more point of each line evaluated, and the place of the next."""
        own = seen.placed.x, seen.values.min(0), seen.placed.blurred
        x, margins, blurred = put((old.x, old.margins, old.blurred), number, own)
        usual, first = lookup(self.slopes, feet.mode), old.places[0]
        before, after = jnp.where(
            jnp.isnan(margins[:2]), 0, jnp.clip(margins[:2], -1e9 * usual, 1e9 * usual)
        )
        before, longest = lax.stop_gradient(before), LONGEST_MOVE
        move = jnp.maximum(jnp.clip(before / usual, -longest, longest), feet.start - first)
        # Over a shorter step, a secant's slope would not stand out from rounding.
        move = jnp.where(abs(move) < 3e-3, 3e-3, move)
        secant = lax.stop_gradient(before - after) / move
        slope = jnp.where(secant > 0.05 * usual, secant, usual)
        last = jnp.clip(after / slope, -longest, 2 * longest)
        t = jnp.clip(first + move + last, feet.start, FURTHEST)

        still, last_step = lax.stop_gradient((t, abs(last)))
        # Past a jump, or with unsettled steps, the event may begin as early as on other lines.
        edge = jnp.minimum(
            lookup(self.distances, feet.mode) - 0.25 * jnp.minimum(12 * last_step, 1), still
        )
        along = Along(still, 0.3 * last_step + 100 * np.finfo(t.dtype).eps, edge, feet.start)
        reach = jnp.sqrt(still**2 + 2 * _FADED)
        places = jnp.stack([first, first + move, jnp.clip(along.draw(feet.spare), -reach, reach)])
        z = feet.z + feet.direction * jnp.where(number == 0, places[1], places[2])
        return Crossed(z, places, x, margins, blurred, t, slope, along.log_ratio(places[2]))

    @step(1)
    def _terms(self, rows: int, feet: Feet, crossed: Crossed, size: Array) -> Batch:
        """Three blocks of points, of which the second carries `Φ(-t)` and the third the check."""
        failing, check = fails(lax.stop_gradient(crossed.margins[None]))[0], crossed.places[2]
        faulty, counts = jnp.isnan(failing) & in_use(size, len(check), rows), check > feet.start
        wrong = jnp.where(counts, (failing[2] > 0) - 1.0 * (check >= crossed.t), 0)
        block = np.arange(COST)[:, None]
        values = jnp.where(block == 2, wrong, block)
        log_weights = jnp.where(block == 2, crossed.log_check, log_upper_tail(crossed.t))
        log_weights = jnp.where(
            in_use(size, len(check), rows), log_weights + feet.log_ratio, -np.inf
        )
        # The fit's density over the lines' own takes back what the padding costs.
        top = self.log_masses.max()
        control = (
            jnp.exp(feet.log_ratio + feet.log_fitted - top) / total(jnp.exp(self.log_masses - top))
            - 1
        )
        points = crossed.x.mT.reshape(-1, len(feet.z))
        batch = Batch(
            points, log_weights.ravel(), values.reshape(1, -1), control, crossed.blurred.ravel()
        )
        # NaN counts as safe. Only the third points are at random, and so can tell its mass.
        unknown = jnp.where(
            faulty & counts & (block == 2), jnp.exp(lax.stop_gradient(log_weights)), 0
        )
        # The third points alone are an importance sample of the inputs.
        samples = jnp.where(counts & (block == 2), log_weights, -np.inf), 1.0 * (failing > 0)
        return batch._replace(
            excused=faulty.ravel(),
            unknown=unknown.ravel(),
            samples=jnp.stack(samples).reshape(2, -1),
        )

    def run(
        self,
        evaluator: Evaluator,
        u: Array,
        size: Count,
        rows: int,
        group: int,
        sloped: bool = False,
    ) -> tuple[Batch, Feet, Crossed, Array | None]:
        """The terms of lines from the uniforms, with what a refit needs.

        If they are `sloped`, that includes the margin's gradients at their second points.
        """
        feet, crossed = self._begin(u)
        members = np.ones(evaluator.objective.f.layout.width, u.dtype)

        def one_point(number: Count, carried: tuple[Crossed, Any]) -> tuple[Crossed, Any]:
            crossed, kept = carried
            if sloped:
                seen, new = evaluator.with_slopes(crossed.z, size, rows, members)
                kept = control.cond(number == 1, lambda: new, lambda: kept)
            else:
                seen = evaluator.evaluate(crossed.z, size, rows, group)
            return self._advanced(feet, crossed, seen, control.whole(number)), kept

        crossed, gradients = control.repeat(COST, one_point, (crossed, u if sloped else None))
        if is_traced(evaluator.objective) and not evaluator.objective.on_host:
            crossed = _sloped_at_boundary(evaluator, feet, crossed, size, rows, group)
        return self._terms(rows, feet, crossed, control.whole(size)), feet, crossed, gradients


def _sloped_at_boundary(
    evaluator: Evaluator, feet: Feet, crossed: Crossed, size: Count, rows: int, group: int
) -> Crossed:
    """With the boundary's derivative from the margin's own there. The secant's would be biased."""
    still, objective = lax.stop_gradient(crossed), detached(evaluator.objective)

    def correction() -> Array:
        z, members = (
            feet.z + feet.direction * still.t,
            np.ones(objective.f.layout.width, still.t.dtype),
        )
        gradients = Evaluator(objective).with_slopes(z, size, rows, members, group)[1]
        slope = -total(gradients * feet.direction, 0)
        sound = (slope > 0.2 * still.slope) & (slope < 5 * still.slope) & (still.t > feet.start)
        z = jnp.where(sound, z, feet.z + feet.direction * still.places[1])
        margins = evaluator.evaluate(z, size, rows, group).values.min(0)
        return jnp.where(sound, margins / jnp.where(sound, slope, 1) - crossed.t, 0)

    return crossed._replace(t=crossed.t + tangent_only(correction))
