"""The event `g(X) <= 0` as an objective."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jnis.adaptive.objective import Objective, Traced
from jnis.compiling import compiled
from jnis.engine.integrand import SCALAR, Scalar
from jnis.engine.refusal import zero_unless_differentiated

_REFUSAL = (
    "`probability` has no gradient in a parameter of `g`, or in one that moves the distribution's "
    "support: the event's boundary moves, which its indicator cannot show. Move the parameter into "
    "the distribution (a threshold becomes a shift of the mean), or use `expectation` of a smooth "
    "function such as jax.nn.sigmoid(-g / width)."
)


class Indicator(Scalar):
    """1 where `g <= 0`, and NaN where `g` is."""

    def __init__(self, g: Any, args: Any, dim: int) -> None:
        super().__init__(g, args, dim, "g")
        self.of_g = self.layout
        self.layout = SCALAR

    def margin(self, x: Array) -> Array:
        """`g` itself, `(m,)`."""
        return jax.vmap(lambda point: self.of_g.flatten(self.at_point(point))[0])(x)

    def __call__(self, x: Array) -> Array:
        refusal = zero_unless_differentiated((x, self.args, self.captured), _REFUSAL)
        return indicate(self.margin(x)) + refusal


def indicate(margin: Array) -> Array:
    """The indicator of the event, as one row."""
    return jnp.where(jnp.isnan(margin), jnp.nan, margin <= 0).astype(margin.dtype)[None]


class Event(Objective):
    """The probability under `base` that `f` is at most 0."""

    def trace(self) -> Traced:
        return Traced(self, Indicator(self.f, self.args, self.base.dim))


@compiled
def margins(event: Objective, z: Array, log_proposal: Array) -> tuple[Array, Array, Array]:
    """The points, their log weights, and `g` at each."""
    traced = event.trace()
    assert isinstance(traced.f, Indicator)
    x, log_weights = traced.locate(z, log_proposal)
    return x, log_weights, traced.f.margin(x)
