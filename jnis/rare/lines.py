"""Integrate across the boundary along lines, so that its jump costs Sobol points nothing.

Each design point has a family of parallel lines, and the part of space where its half-space is the
deepest. Two secant steps put the boundary at `t` on a line, which gives `Φ(-t)`. A third point,
drawn at random on the line, adds whatever "fails beyond `t`" gets wrong, so the sum is unbiased.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import cond, each, filled, held, only, put, put_member, repeat, xp
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.frames import Frames
from jnis.automatic.objective import Sight
from jnis.automatic.triangular import TriangularMap
from jnis.automatic.triangular_fit import Weighted, refitted_map
from jnis.distributions.mixture import pick
from jnis.engine.sums import Batch
from jnis.numerics import (
    LOG_ROOT_2PI,
    dot,
    log,
    log_standard_normal,
    log_sum_exp,
    normal_score,
    normal_tails,
    settle,
    with_first_row,
)
from jnis.pytree import Node, either, take
from jnis.rare.design_points import DesignPoints
from jnis.tables import lookup
from jnis.weights import tempered

COST = 3  # evaluations on a line
_FURTHEST = 37.0
_LONGEST = 5.0  # secant step
_LEAST_STEP = 3e-3  # over which a secant's slope still stands out from rounding
_LEAST_ESS = 40  # of a mode's lines, or half of them: weights are tempered to keep that
_PADDING = 1 / 4  # of the lines: from a wide normal, for where the fit is too narrow
_WIDENING = 0.25
# Of the third points: next to the boundary, beyond it, and anywhere on the line.
_CHECKS = np.array([0.3125, 0.5, 0.1875])
_DRAWS = np.array([0.25, 0.625, 0.125])  # the same, as a proposal by itself
_BLUR = 0.25  # how far the fit's boundary may be from the true one, over the tail's own length


class Along(NamedTuple):
    """A density on each line, about its boundary `t`."""

    t: Array
    near: Array  # the scale of the part next to it
    edge: Array  # where the normal tail begins, at `t` or before it
    shares: np.ndarray
    start: Any = -np.inf  # of the part of the line that counts

    def _wide(self) -> tuple[Array, Array, Array]:
        """The centre and scale of the part that looks anywhere, and whether it is one-sided.

        Another mode's region is likeliest to reach in at the start, so one past 0 is the centre.
        """
        late = self.start > 0
        scale = xp.where(
            late, xp.clip((self.t - self.start) / 2, 0.5, 4), xp.clip(abs(self.t), 1.5, 8)
        )
        return xp.where(late, self.start, 0), scale, late

    def draw(self, u: Array) -> Array:
        """Places on the lines."""
        part, u = pick(xp.asarray(self.shares), u)
        beyond = normal_tails(self.edge)[1] * u
        # Cauchy's tails, since a secant step can be far worse than its length suggests.
        close = self.t + self.near * xp.tan(np.pi * (u - 0.5))
        centre, scale, late = self._wide()
        half = xp.where(late, u / 2, u)
        wide = centre + scale * normal_score(1 - half, half)
        s = xp.where(part == 0, close, xp.where(part == 1, normal_score(1 - beyond, beyond), wide))
        return xp.clip(s, -_FURTHEST - 1, _FURTHEST + 1)

    def log_prob(self, s: Array) -> Array:
        """Of places on the lines."""
        close = -log(np.pi * self.near * (1 + ((s - self.t) / self.near) ** 2))
        beyond = xp.where(
            s >= self.edge, -s * s / 2 - LOG_ROOT_2PI - log(normal_tails(self.edge)[1]), -np.inf
        )
        centre, scale, late = self._wide()
        wide = -(((s - centre) / scale) ** 2) / 2 - LOG_ROOT_2PI - log(scale / (1.0 + late))
        wide = xp.where(late & (s < centre), -np.inf, wide)
        return log_sum_exp(xp.stack([close, beyond, wide]) + np.log(self.shares)[:, None])


class Feet(NamedTuple):
    """Lines, by their points nearest the origin."""

    mode: Array  # (m,)
    v: Array  # (d - 1, m), in the mode's own axes
    z: Array  # (d, m)
    log_ratio: Array  # of N(0, I) to the density that they were drawn from
    guess: Array  # of the boundary
    control: Array  # the fit's density over that one, less 1: it takes back what the padding costs


class Crossed(NamedTuple):
    """Lines, with the boundary found."""

    t: Array
    start: Array  # where the mode's part of space begins
    step: Array  # the last towards `t`
    slope: Array
    sights: tuple[Sight, ...]


def _mirror(direction: Array, y: Array) -> Array:
    """The reflection that swaps `direction` with the first axis, up to sign."""
    normal = direction + xp.where(direction[0] < 0, -1, 1) * (np.arange(len(y)) == 0)
    return y - normal[:, None] * (2 * dot(normal, y) / dot(normal, normal))


class Lines(Node):
    """For each mode, a map that draws its lines in proportion to their probability of failure."""

    directions: Array  # (R, d)
    distances: Array  # (R,): inf where not in use
    slopes: Array  # (R,)
    log_masses: Array  # (R,)
    maps: TriangularMap | None  # a stack, on d - 1 axes if there are any

    @classmethod
    def through(cls, found: DesignPoints) -> "Lines":
        """As if every boundary were flat."""
        (most, dim) = found.directions.shape
        flat = Frames.diagonal(xp.zeros((most, dim - 1)), xp.ones((most, dim - 1)))
        return cls(
            *found, found.log_masses(), each(TriangularMap.normal, flat) if dim > 1 else None
        )

    def _shares(self) -> Array:
        """Of the lines. Light modes get more than their share."""
        shares = xp.exp(0.75 * (self.log_masses - self.log_masses.max()))
        return xp.where(
            self.log_masses.max() > -np.inf, shares / shares.sum(), np.arange(len(shares)) == 0
        )

    def _each_mode(self, step: Any, state: Any) -> Any:
        shares = self._shares()
        return repeat(
            len(shares),
            lambda r, state: cond(shares[r] > 0, lambda: step(r, state), lambda: state),
            state,
        )

    def _weighed(self, r: Any, v: Array) -> tuple[Array, Array, Array]:
        """The last three fields of `Feet`, for lines of mode r."""
        log_ratio = fitted = xp.zeros(v.shape[1])
        if self.maps is not None:
            own, plain = take(self.maps, r), log_standard_normal(v)
            main, pad = own.log_prob(v, _WIDENING), _pad(own).log_prob(v)
            log_ratio = plain - xp.logaddexp(main + np.log1p(-_PADDING), pad + np.log(_PADDING))
            fitted = own.log_prob(v, 1e-3) - plain
        tail = xp.exp(xp.minimum(self.log_masses[r] + fitted, -1e-3))
        guess = xp.clip(
            normal_score(1 - tail, tail),
            self.distances[r] - 3,
            xp.maximum(self.distances[r], 4) + 4,
        )
        log_ratio -= log(self._shares()[r])
        control = xp.exp(log_ratio + fitted + self.log_masses[r] - log_sum_exp(self.log_masses)) - 1
        return (
            log_ratio,
            xp.where(tail > 0.99, xp.minimum(self.distances[r], guess), guess),
            control,
        )

    def feet(self, u: Array) -> tuple[Feet, Array]:
        """Lines from uniforms `(d, m)`, and the one uniform that is left for each."""
        mode, rest = pick(self._shares(), u[0])
        u = settle(with_first_row(rest, u))
        padded, first = pick(xp.asarray([1 - _PADDING, _PADDING]), u[0])
        e = with_first_row(first, u)[:-1]
        e = settle(normal_score(e, 1 - e))

        def add(r: Any, feet: Feet) -> Feet:
            mine = mode == r
            v, wide = only(mine, (e, padded))
            if self.maps is not None and v.shape[1]:
                own = take(self.maps, r)
                v = xp.where(wide, _pad(own).place(v), own.draw(v, _WIDENING))
            if not v.shape[1]:
                return feet
            z = _mirror(self.directions[r], xp.pad(v, ((1, 0), (0, 0))))
            new = (v, z, *self._weighed(r, v))
            return Feet(
                mode, *(filled(mine, own, old) for own, old in zip(new, feet[1:], strict=True))
            )

        zeros = xp.zeros_like(u)
        return self._each_mode(add, Feet(mode, zeros[1:], zeros, *[zeros[0]] * 3)), u[-1]

    def _start(self, mode: Array, foot: Array) -> Array:
        """The place on each line from which its own half-space is the deepest."""
        depths = DesignPoints(self.directions, self.distances, self.slopes).depths(foot)
        apart = 1 - lookup(dot(self.directions, self.directions.T), mode).T
        other = (self.distances < np.inf)[:, None] & (np.arange(len(apart))[:, None] != mode)
        starts = (depths + lookup(self.distances, mode)) / xp.maximum(apart, 1e-6)
        return xp.clip(xp.where(other, starts, -np.inf).max(0), -_FURTHEST, _FURTHEST)

    def _at(self, feet: Feet, s: Array) -> Array:
        return feet.z + lookup(self.directions, feet.mode).T * s

    def cross(self, feet: Feet, evaluator: Evaluator) -> Crossed:
        """Two evaluations on each line. The gradient of `t` is that of the true boundary."""
        start, usual = self._start(feet.mode, feet.z), lookup(self.slopes, feet.mode)

        def margin_at(s: Array) -> tuple[Sight, Array]:
            sight = evaluator.sight(self._at(feet, s))
            assert sight.margins is not None
            margin = sight.margins.min(0)
            return sight, xp.where(xp.isnan(margin), 0, xp.clip(margin, -1e9 * usual, 1e9 * usual))

        # A start too far out could lie past a failure region, and the fit would then keep it there.
        mass = xp.exp(xp.minimum(self.log_masses, 0))
        usual_t = lookup(
            xp.maximum(normal_score(1 - mass, mass) * (mass < 0.99), self.distances), feet.mode
        )
        first = xp.maximum(xp.minimum(feet.guess, usual_t + 0.5), start)
        before, old = held(margin_at(first))
        step = xp.clip(old / usual, -_LONGEST, _LONGEST)
        step = xp.maximum(first + step, start) - first
        step = xp.where(abs(step) < _LEAST_STEP, _LEAST_STEP, step)
        after, new = margin_at(first + step)
        secant = held(old - new) / step
        slope = xp.where(secant > 0.05 * usual, secant, usual)
        last = xp.clip(new / slope, -_LONGEST, 2 * _LONGEST)
        t = xp.clip(first + step + last, start, _FURTHEST)
        return Crossed(t, start, held(last), slope, (before, after))

    def sample(self, u: Array, evaluator: Evaluator) -> Batch:
        """Three blocks of points, of which the second carries `Φ(-t)` and the third the check."""
        return self.run(u, evaluator)[0]

    def run(self, u: Array, evaluator: Evaluator) -> tuple[Batch, Feet, Crossed]:
        """`sample`, with what a refit needs."""
        feet, rest = self.feet(u)
        crossed = self.cross(feet, evaluator)
        t = held(crossed.t)
        # Where the steps have not settled, the event may begin as early as on other lines.
        edge = xp.minimum(
            xp.maximum(t - 3 * abs(crossed.step), lookup(self.distances, feet.mode) - 0.25), t
        )
        near = 0.3 * abs(crossed.step) + 100 * np.finfo(t.dtype).eps
        along = Along(t, near, edge, _CHECKS, crossed.start)
        s = along.draw(rest)
        check = held(evaluator.sight(self._at(feet, s)))
        wrong = xp.where(s > crossed.start, check.values - (s >= t), 0 * check.values)

        def block(sight: Sight, values: Array, log_weights: Array) -> Batch:
            # `0 * indicator` keeps a NaN, so that it is reported.
            own = sight._replace(
                values=values + 0 * sight.values, log_density=log_weights + feet.log_ratio
            )
            return evaluator.batch(own, xp.zeros_like(t))

        tail = log(normal_tails(crossed.t)[1])
        blocks = [
            block(crossed.sights[0], 0 * wrong, held(tail)),
            block(crossed.sights[1], xp.ones_like(wrong), tail),
            block(check, wrong, -s * s / 2 - LOG_ROOT_2PI - along.log_prob(s)),
        ]
        return joined(blocks, feet.control), feet, crossed._replace(sights=())

    def refitted(self, feet: Feet, crossed: Crossed, counted: Array) -> "Lines":
        """Fitted to the lines that have been crossed, each of which has the share `counted`."""
        log_weights = feet.log_ratio + log(normal_tails(crossed.t)[1]) + log(counted)
        log_scale = (
            log(counted)
            + feet.log_ratio
            - (log_standard_normal(feet.v) if self.maps is not None else 0)
        )

        def refit(r: Any, lines: Lines) -> Lines:
            mine = (feet.mode == r) & (counted > 0)
            own = xp.where(mine, log_weights, -np.inf)
            log_mass = log_sum_exp(own)
            weights = tempered(own, _LEAST_ESS)[0]

            def fit() -> Lines:
                new = lines.replace(
                    log_masses=put(lines.log_masses, r, log_mass),
                    slopes=put(lines.slopes, r, dot(weights, xp.where(mine, crossed.slope, 0))),
                )
                if lines.maps is None:
                    return new
                points = only(mine, Weighted(feet.v, weights, xp.where(mine, log_scale, -np.inf)))
                old = take(lines.maps, r)
                fitted = refitted_map(old, points, True, 1.0)
                return new.replace(
                    maps=put_member(lines.maps, r, either(fitted.is_finite(), fitted, old))
                )

            return cond((mine.sum() >= 8) & xp.isfinite(log_mass), fit, lambda: lines)

        return self._each_mode(refit, self)

    def draw(self, u: Array) -> Array:
        """Single points, about the boundary that the fit implies."""
        feet, rest = self.feet(u)
        return self._at(feet, _about(feet.guess).draw(rest))

    def log_prob(self, z: Array, own_part: bool = False) -> Array:
        """Of `draw`, or of those draws that lie in their mode's `own_part` of space."""
        deepest = DesignPoints(self.directions, self.distances, self.slopes).depths(z).argmax(0)

        def add(r: Any, total: Array) -> Array:
            s, v = dot(self.directions[r], z), _mirror(self.directions[r], z)[1:]
            log_ratio, guess, _ = self._weighed(r, v)
            plain = log_standard_normal(z) + s * s / 2 + LOG_ROOT_2PI
            own = plain - log_ratio + _about(guess).log_prob(s)
            return xp.logaddexp(total, xp.where(deepest == r, own, -np.inf) if own_part else own)

        return self._each_mode(add, xp.zeros(z.shape[1]) - np.inf)


def _about(guess: Array) -> Along:
    return Along(guess, _BLUR / xp.maximum(guess, 1), guess, _DRAWS)


def _pad(own: TriangularMap) -> Frames:
    """No narrower than N(0, I), whatever the fit."""
    dim = len(own.shift)
    return Frames.diagonal(own.frame.mean, xp.maximum(own.frame.std(), 1)).widened(
        1 + 0.3 / dim**0.5
    )


def joined(blocks: list[Batch], controls: Array) -> Batch:
    """Blocks of points that add up, as one batch."""
    points, log_weights, values, _, blurred, _, excused = zip(*blocks, strict=True)
    return Batch(
        xp.concatenate(points),
        xp.concatenate(log_weights),
        xp.concatenate(values, 1),
        controls,
        xp.concatenate(blurred),
        None,
        xp.concatenate(excused),
    )
