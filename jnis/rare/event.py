"""The event that some margin `g(X)` is at most 0, as an objective."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jnis.automatic.objective import Objective
from jnis.core.numerics import dot
from jnis.core.types import PyTree
from jnis.engine.estimate import warn
from jnis.engine.options import Options
from jnis.estimators.target import Problem
from jnis.functions.integrand import SCALAR, Layout
from jnis.functions.refusal import zero_unless_differentiated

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
    kind: ClassVar[str] = "event"

    @property
    def layout(self) -> Layout:
        return SCALAR

    @staticmethod
    def terms(values: Array) -> Array:
        return fails(values)

    def call(self, x: Array) -> tuple[Array, Array]:
        margins, zeros = super().call(x)
        moving = [
            leaf for leaf in jax.tree.leaves((x, self.f)) if jnp.result_type(leaf).kind == "f"
        ]
        return _tied_to(margins, moving), zeros

    def heights(self, values: Array, log_likelihood: Array, log_units: Array) -> Array:
        """The least margin of the members that `log_units` marks with 1."""
        return (
            values[0]
            if len(values) == 1
            else jnp.where(log_units[:, None] > 0, values, np.inf).min(0)
        )

    def as_problem(self, options: Options) -> Problem:
        def indicator(x: Array, *args: PyTree) -> Array:
            return fails(self.f(x[None]))[0, 0] + zero_unless_differentiated(
                (x, self.f), _OWN_PROPOSAL
            )

        return Problem(indicator, self.base, self.dim, options)


def check_margins(event: Event, name: str) -> None:
    """Refuse complex ones, and warn of a boolean."""
    if event.f.layout.is_complex:
        raise ValueError(
            f"`{name}` must return real margins, one for each member; got complex values."
        )
    if event.f.program.is_boolean:
        warn(
            f"`{name}` returns a boolean. The event is `{name} <= 0`, which is where it is False, "
            "so it is that the condition does NOT hold. For `load > capacity`, return the margin "
            "`capacity - load`."
        )


def fails(margins: Array) -> Array:
    """The indicator of the event as one row, and NaN where a margin is."""
    least = margins.min(0, keepdims=True)
    return jnp.where(jnp.isnan(least), np.nan, least <= 0).astype(margins.dtype)


@jax.custom_jvp
def _tied_to(margins: Array, inputs: list[Array]) -> Array:
    """`margins`, refusing a derivative in `inputs` if they have none in any."""
    return margins


def _tied_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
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
