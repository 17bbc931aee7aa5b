"""The event that some margin `g(X)` is at most 0, as an objective."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jnis.arrays import xp
from jnis.automatic.objective import Objective, Sight
from jnis.engine.integrand import SCALAR, Integrand, Layout, Scalar
from jnis.engine.options import Options
from jnis.engine.refusal import zero_unless_differentiated
from jnis.estimators.target import Problem
from jnis.numerics import dot

_STEPPED = (
    "`probability` has no gradient in this parameter: `g` is flat in it, so it cannot show how the "
    "event's boundary moves. Return a margin that changes smoothly, such as capacity - demand."
)
_OWN_PROPOSAL = (
    "With a proposal of your own, `probability` has no gradient in a parameter of `g`, or in one "
    "that moves the support. Leave `proposal` out, or pass an earlier `Estimate.proposal`."
)


class Event(Objective):
    """`f` gives the margins of members in series."""

    continuous: ClassVar[bool] = False

    def functions(self) -> tuple[Integrand, Scalar | None]:
        g = Integrand(self.f, self.args, self.base.dim, "g")
        if g.layout.is_complex:
            raise ValueError(
                "`g` must return real margins, one for each member; got complex values."
            )
        return g, None

    def layout(self) -> Layout:
        return SCALAR

    def sight(self, z: Array, natural: Any = False) -> Sight:
        sight = super().sight(z)
        moving = [
            leaf
            for leaf in jax.tree.leaves((sight.x, self.args, self.captured()))
            if jnp.result_type(leaf).kind == "f"
        ]
        margins = _tied_to(sight.values, moving)
        return sight._replace(values=fails(margins), margins=margins)

    def heights(self, sight: Sight, log_units: Array) -> Array:
        """The margin of the member that `log_units` marks with 1."""
        assert sight.margins is not None
        return xp.where(log_units[:, None] > 0, sight.margins, np.inf).min(0)

    def pathwise(self) -> "Event":
        """The same, with gradients that follow the points as the distribution changes."""
        return PathwiseEvent.from_fields(vars(self))

    def as_problem(self, options: Options) -> Problem:
        g = self.functions()[0]

        def indicator(x: Array, *args: Any) -> Array:
            refusal = zero_unless_differentiated((x, self.args, g.captured), _OWN_PROPOSAL)
            return fails(g(x[None]))[0, 0] + refusal

        return Problem(indicator, self.base, self.base.dim, options)


class PathwiseEvent(Event):
    """See `Event.pathwise`."""

    def points(self, z: Array) -> tuple[Array, Array]:
        return self.base._from_normal(z.T), jnp.zeros(z.shape[1])


def fails(margins: Array) -> Array:
    """The indicator of the event as one row, and NaN where a margin is."""
    least = margins.min(0, keepdims=True)
    return xp.where(xp.isnan(least), np.nan, 1.0 * (least <= 0))


@jax.custom_jvp
def _tied_to(margins: Array, inputs: list[Any]) -> Array:
    """`margins`, refusing a derivative in `inputs` if they have none in any."""
    return margins


def _tied_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    if isinstance(tangents[0], SymbolicZero):
        raise NotImplementedError(_STEPPED)
    # The product carries the NaN that marks a stepped margin back to the inputs.
    moved = sum(t.sum() for t in tangents[1] if not isinstance(t, SymbolicZero))
    return primals[0], tangents[0] + 0 * moved


_tied_to.defjvp(_tied_tangent, symbolic_zeros=True)


@jax.custom_jvp
def boundary_shift(margin: Array, log_weights: Array) -> Array:
    """Zeros, whose weighted mean has the derivative of the probability as the margins change.

    That is the margin's density at 0, times its rate of change there. The density comes from the
    failing side, by a kernel that is exact for an exponential times a quadratic.
    """
    return jnp.zeros_like(margin)


def _shift_tangent(tangent: Array, _: Array, margin: Array, log_weights: Array) -> Array:
    failing = (margin <= 0) & (log_weights > -np.inf) & jnp.isfinite(margin)
    weights = jnp.where(
        failing, jnp.exp(log_weights - jnp.where(failing, log_weights, -np.inf).max()), 0
    )
    depths = jnp.where(failing, -margin, 0)
    scale = dot(depths, weights) / weights.sum()
    x = 2 * depths / scale
    kernel = jnp.where(failing, 2 * (3 - 3 * x + x * x / 2) * jnp.exp(-x / 2) / scale, 0)
    # A margin that comes in steps moves its boundary unseen.
    ordered = jnp.sort(jnp.where(failing, margin, jnp.nan))
    stepped = 2 * (ordered[1:] == ordered[:-1]).sum() > failing.sum()
    return -jnp.where(stepped, jnp.nan, kernel) * jnp.where(failing, tangent, 0)


boundary_shift.defjvps(_shift_tangent, None)
