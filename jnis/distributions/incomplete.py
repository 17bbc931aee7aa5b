"""Families whose quantiles invert an incomplete gamma or beta function."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jnis.distributions.family import Family, parameters
from jnis.numerics import normal_score

# Maps y and the parameters to a tail probability, and the log of its slope's size in y.
Tail = Callable[..., tuple[Array, Array]]


def _invert(
    tail: Tail, sign: Any, probability: Array, start: Array, centre: Array, *shapes: Array
) -> Array:
    """Solve `tail(y) = probability`, where the tail rises in y if `sign` is 1 and falls if -1.

    The log of each tail here is concave in y, so Newton's method on it converges from anywhere.
    """
    info = np.finfo(start.dtype)

    def newton(y: Array, probability: Array, *shapes: Array) -> tuple[Array, Array]:
        value, log_slope = tail(y, *shapes)
        log_value = jnp.log(jnp.maximum(value, info.tiny))
        return sign * (jnp.log(probability) - log_value) * jnp.exp(log_value - log_slope), value

    fixed = lax.stop_gradient((probability, *shapes))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, _, count = state
        move, value = newton(y, *fixed)
        move = jnp.clip(move, -3 - abs(y), 3 + abs(y))
        # Where the tail has underflowed, go back towards the bulk.
        lost = ~(value > 0) | jnp.isnan(move)
        move = jnp.where(lost, (centre - y) / 2, move)
        return y + move, move, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (abs(state[1]) > info.eps**0.6 * (1 + abs(state[0]))).any() & (state[2] < 60)

    start, centre = lax.stop_gradient((start, centre))
    y = lax.while_loop(unfinished, step, (start, jnp.ones_like(start), jnp.int32(0)))[0]
    return _with_slope(y, lambda *parts: newton(y, *parts)[0], probability, *shapes)


def _with_slope(y: Array, newton: Callable[..., Array], *parts: Array) -> Array:
    """`y`, with the derivative of one more Newton step: that of the implicit function."""
    move = newton(*parts)
    move = jnp.where(jnp.isfinite(move), move, 0)
    return y + (move - lax.stop_gradient(move))


@jax.custom_jvp
def _betainc(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


def _shape_slope(change: Array, function: Callable[[Array], Array], at: Array) -> Array:
    # JAX has no derivative of the incomplete beta function in its shapes.
    step = at * np.finfo(at.dtype).eps ** (1 / 3)
    return change * (function(at + step) - function(at - step)) / (2 * step)


_betainc.defjvps(
    lambda t, _, a, b, x: _shape_slope(t, lambda a: special.betainc(a, b, x), a),
    lambda t, _, a, b, x: _shape_slope(t, lambda b: special.betainc(a, b, x), b),
    lambda t, _, a, b, x: t * jnp.exp(_log_beta_density(a, b, x)),
)


def _log_beta(a: Array, b: Array) -> Array:
    return special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)


def _log_beta_density(a: Array, b: Array, x: Array) -> Array:
    return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - _log_beta(a, b)


@jax.jit
def _beta_logit(a: Array, b: Array, lower: Array, upper: Array) -> Array:
    """The logit of the beta quantile, found from the smaller tail."""
    flip = upper < lower
    a, b, p = jnp.where(flip, b, a), jnp.where(flip, a, b), jnp.where(flip, upper, lower)

    def tail(y: Array, a: Array, b: Array) -> tuple[Array, Array]:
        log_slope = a * jax.nn.log_sigmoid(y) + b * jax.nn.log_sigmoid(-y) - _log_beta(a, b)
        near_one = jax.nn.sigmoid(-y) < 1e-3 * jnp.minimum(1, 1 / a)
        first, second = jnp.where(near_one, b, a), jnp.where(near_one, a, b)
        value = _betainc(first, second, jax.nn.sigmoid(jnp.where(near_one, -y, y)))
        return jnp.where(near_one, 1 - value, value), log_slope

    bulk = jnp.log(a / b) + normal_score(p, 1 - p) * jnp.sqrt(1 / a + 1 / b)
    far = (jnp.log(p * a) + _log_beta(a, b)) / a
    floor = np.log(np.finfo(p.dtype).tiny) + 2
    # Far enough out the tail is a power law, and the start is already the answer.
    start = jnp.where((far + jnp.log(a + b) < 0) | (far > bulk), far, bulk)
    y = jnp.where(
        far < floor,
        far,
        _invert(
            tail,
            1,
            jnp.where(far < floor, 0.5, p),
            jnp.where(far < floor, 0, start),
            jnp.log(a / b),
            a,
            b,
        ),
    )
    return jnp.where(flip, -y, y)


@jax.jit
def _gamma_log(a: Array, lower: Array, upper: Array) -> Array:
    """The log of the standard gamma quantile."""
    far = (jnp.log(lower) + special.gammaln(a + 1)) / a
    exact = far < np.log(np.finfo(lower.dtype).eps)  # there the tail is a power law
    lower, upper = jnp.where(exact, 0.5, lower), jnp.where(exact, 0.5, upper)
    rising = lower < upper

    def tail(y: Array, a: Array) -> tuple[Array, Array]:
        x = jnp.exp(y)
        value = jnp.where(rising, special.gammainc(a, x), special.gammaincc(a, x))
        return value, a * y - x - special.gammaln(a)

    cube = 1 - 1 / (9 * a) + normal_score(lower, upper) / (3 * jnp.sqrt(a))
    bulk = jnp.log(a) + 3 * jnp.log(jnp.maximum(cube, 1e-30))
    depth = -jnp.log(upper)
    start = jnp.minimum(bulk, jnp.log(a + depth + jnp.sqrt(2 * depth * jnp.maximum(a - 1, 0))))
    start = jnp.maximum(start, (jnp.log(lower) + special.gammaln(a + 1)) / a)
    y = _invert(
        tail, jnp.where(rising, 1, -1), jnp.minimum(lower, upper), start, jnp.log(a), a + 0 * lower
    )
    return jnp.where(exact, far, y)


class Gamma(Family):
    """Gamma, with mean `shape / rate`."""

    shape: Array
    rate: Array
    lowest: ClassVar[float | None] = 0.0

    def __init__(self, shape: Any, rate: Any = 1.0) -> None:
        super().__init__(**parameters(("shape", "rate"), shape=shape, rate=rate))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.exp(_gamma_log(self.shape, lower, upper)) / self.rate

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return special.gammainc(self.shape, self.rate * x), special.gammaincc(
            self.shape, self.rate * x
        )

    def _log_density(self, x: Array) -> Array:
        constant = self.shape * jnp.log(self.rate) - special.gammaln(self.shape)
        return special.xlogy(self.shape - 1, x) - self.rate * x + constant


class Beta(Family):
    """Beta on (0, 1), with mean `a / (a + b)`."""

    a: Array
    b: Array
    lowest: ClassVar[float | None] = None

    def __init__(self, a: Any, b: Any) -> None:
        super().__init__(**parameters(("a", "b"), a=a, b=b))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        info = np.finfo(lower.dtype)
        x = jax.nn.sigmoid(_beta_logit(self.a, self.b, lower, upper))
        return jnp.clip(x, info.tiny, 1 - info.epsneg)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return special.betainc(self.a, self.b, x), special.betainc(self.b, self.a, 1 - x)

    def _log_density(self, x: Array) -> Array:
        return _log_beta_density(self.a, self.b, x)

    def _support(self) -> tuple[Any, Any]:
        return np.zeros(self.dim, np.float32), np.ones(self.dim, np.float32)


class StudentT(Family):
    """`loc + scale * T`, for Student's T with `df` degrees of freedom."""

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(**parameters(("df", "scale"), df=df, loc=loc, scale=scale))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        # With B ~ Beta(df/2, df/2), sqrt(df) sinh(logit(B) / 2) is Student's T.
        logit = _beta_logit(self.df / 2, self.df / 2, lower, upper)
        return self.loc + self.scale * jnp.sqrt(self.df) * jnp.sinh(logit / 2)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        logit = 2 * jnp.arcsinh((x - self.loc) / self.scale / jnp.sqrt(self.df))
        lower, upper = (
            special.betainc(self.df / 2, self.df / 2, jax.nn.sigmoid(y)) for y in (logit, -logit)
        )
        return lower, upper

    def _log_density(self, x: Array) -> Array:
        t = (x - self.loc) / self.scale / jnp.sqrt(self.df)
        constant = _log_beta(self.df / 2, jnp.asarray(0.5)) + jnp.log(
            self.scale * jnp.sqrt(self.df)
        )
        return -(self.df + 1) * jnp.log(jnp.hypot(1, t)) - constant
