"""Families of lines across an event's boundary, as a density of single points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.proposals.base import Proposal
from jnis.automatic.proposals.frames import Frame
from jnis.core.numerics import (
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
from jnis.core.pytree import Node, take
from jnis.distributions.mixture import pick
from jnis.storage.retired.maps import TriangularMap

_FURTHEST = 37.0
_PADDING = 1 / 4  # of the lines: from a wide normal
_WIDENING = 0.25
_SHARES = (0.25, 0.625, 0.125)  # next to the boundary, beyond it, and anywhere on a line
_BLUR = 0.25  # the scale of the first part, over the tail's own length


def _scales(t: Array) -> tuple[Array, Array]:
    return _BLUR / jnp.maximum(t, 1), jnp.clip(abs(t), 1.5, 8)


def _draw_along(t: Array, u: Array) -> Array:
    """Places on lines whose boundary is at `t`."""
    (part, u), (near, wide) = pick(jnp.asarray(_SHARES), u), _scales(t)
    beyond = normal_tails(t)[1] * u
    s = jnp.where(part == 1, normal_score(1 - beyond, beyond), wide * normal_score(1 - u, u))
    s = jnp.where(part == 0, t + near * jnp.tan(np.pi * (u - 0.5)), s)
    return jnp.clip(s, -_FURTHEST - 1, _FURTHEST + 1)


def _log_along(t: Array, s: Array) -> Array:
    near, wide = _scales(t)
    close = -log(np.pi * near * (1 + ((s - t) / near) ** 2))
    beyond = jnp.where(s >= t, -s * s / 2 - LOG_ROOT_2PI - log(normal_tails(t)[1]), -np.inf)
    anywhere = -((s / wide) ** 2) / 2 - LOG_ROOT_2PI - log(wide)
    return log_sum_exp(
        jnp.stack([close, beyond, anywhere]) + jnp.log(jnp.asarray(_SHARES))[:, None]
    )


def _mirror(direction: Array, y: Array) -> Array:
    """The reflection that swaps `direction` with the first axis, up to sign."""
    normal = direction + jnp.where(direction[0] < 0, -1, 1) * (np.arange(len(y)) == 0)
    return y - normal[:, None] * (2 * dot(normal, y) / dot(normal, normal))


class Lines(Node):
    """For each mode, a map that draws its lines in proportion to their probability of failure."""

    directions: Array  # (R, d)
    distances: Array  # (R,): inf where not in use
    slopes: Array  # (R,)
    log_masses: Array  # (R,)
    maps: TriangularMap | None  # a stack, on d - 1 axes if there are any

    def _shares(self) -> Array:
        """Of the lines. Light modes get more than their share."""
        shares = jnp.exp(0.75 * (self.log_masses - self.log_masses.max()))
        return jnp.where(
            self.log_masses.max() > -np.inf, shares / shares.sum(), np.arange(len(shares)) == 0
        )

    def _each_mode(self, step: Any, state: Any) -> Any:
        shares = self._shares()
        return lax.fori_loop(
            0,
            len(shares),
            lambda r, state: lax.cond(shares[r] > 0, lambda: step(r, state), lambda: state),
            state,
        )

    def _weighed(self, r: Array, v: Array) -> tuple[Array, Array]:
        """For lines of mode r: the log of N(0, I) over their density, and where they cross."""
        log_ratio = fitted = jnp.zeros(v.shape[1])
        if self.maps is not None:
            own, plain = take(self.maps, r), log_standard_normal(v)
            main, pad = own.log_prob(v, _WIDENING), _pad(own).log_prob(v)
            log_ratio = plain - jnp.logaddexp(main + np.log1p(-_PADDING), pad + np.log(_PADDING))
            fitted = own.log_prob(v, 1e-3) - plain
        tail = jnp.exp(jnp.minimum(self.log_masses[r] + fitted, -1e-3))
        guess = jnp.clip(
            normal_score(1 - tail, tail),
            self.distances[r] - 3,
            jnp.maximum(self.distances[r], 4) + 4,
        )
        log_ratio -= log(self._shares()[r])
        return log_ratio, jnp.where(tail > 0.99, jnp.minimum(self.distances[r], guess), guess)

    def draw(self, u: Array) -> Array:
        mode, rest = pick(self._shares(), u[0])
        u = settle(with_first_row(rest, u))
        padded, first = pick(jnp.asarray([1 - _PADDING, _PADDING]), u[0])
        e = with_first_row(first, u)[:-1]
        e = settle(normal_score(e, 1 - e))

        def add(r: Array, z: Array) -> Array:
            v = e
            if self.maps is not None:
                own = take(self.maps, r)
                v = jnp.where(padded, _pad(own).place(e), own.draw(e, _WIDENING))
            foot = _mirror(self.directions[r], jnp.pad(v, ((1, 0), (0, 0))))
            s = _draw_along(self._weighed(r, v)[1], u[-1])
            return jnp.where(mode == r, foot + self.directions[r][:, None] * s, z)

        return self._each_mode(add, jnp.zeros_like(u))

    def log_prob(self, z: Array) -> Array:
        def add(r: Array, total: Array) -> Array:
            s, v = dot(self.directions[r], z), _mirror(self.directions[r], z)[1:]
            log_ratio, guess = self._weighed(r, v)
            plain = log_standard_normal(z) + s * s / 2 + LOG_ROOT_2PI
            return jnp.logaddexp(total, plain - log_ratio + _log_along(guess, s))

        return self._each_mode(add, jnp.full_like(z[0], -np.inf))


def _pad(own: TriangularMap) -> Frame:
    """No narrower than N(0, I), whatever the fit."""
    std, eye = jnp.maximum(jnp.linalg.norm(own.frame.root, axis=1), 1), jnp.eye(len(own.shift))
    return Frame(own.frame.mean, eye * std, eye / std, jnp.log(std).sum()).widened(
        1 + 0.3 / len(eye) ** 0.5
    )


class Crossing(Proposal):
    """The lines if it is `lined`, and otherwise the points."""

    points: Proposal
    lines: Lines | None
    lined: Array

    def draw(self, u: Array) -> Array:
        return lax.cond(self.lined, (self.lines or self.points).draw, self.points.draw, u)

    def log_prob(self, z: Array) -> Array:
        return lax.cond(self.lined, (self.lines or self.points).log_prob, self.points.log_prob, z)
