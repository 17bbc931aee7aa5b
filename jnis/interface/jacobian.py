"""Derivatives with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, lenient
from jnis.core.numerics import dot
from jnis.core.types import PyTree
from jnis.engine.derived import in_place_of
from jnis.engine.errors import combined
from jnis.engine.estimate import Estimate, announce
from jnis.engine.scatter import NET_DOF
from jnis.engine.status import Status
from jnis.functions.integrand import Layout

# The test for a jump moves each parameter by this share of itself, and no output by more than that.
_STEP, _CHANGE = 0.01, 0.05
_SURE, _AGREEMENT = 4.0, 0.01  # standard errors, and a share, by which a difference may be off


def _errors(estimate: Estimate, layout: Layout, name: str | None = None) -> Array:
    own = layout.flatten(estimate.stderr if name is None else estimate.error_parts[name])
    return jnp.tile(own[: layout.size], 1 + layout.is_complex)


def _has_jumped(
    run: Callable[[Array], Estimate], at: Array, centre: Estimate, slopes: Array, errors: Array
) -> tuple[Array, Array]:
    """Whether a central difference contradicts the `slopes` `(k, p)`, and its evaluations."""
    layout = Layout.of(centre.value)
    value, noise = layout.flatten(centre.value), _errors(centre, layout)
    step = _STEP * jnp.where(at == 0, 1, at) * np.cos(2.0 * np.arange(len(at))).astype(at.dtype)
    room = jnp.maximum(_CHANGE * abs(value), 100 * noise) / dot(abs(slopes), abs(step))
    step *= jnp.fmin(jnp.nanmin(room), 1)
    runs = run(at + step), run(at - step)
    ahead, behind = (layout.flatten(own.value) for own in runs)
    change, bend = (ahead - behind) / 2, (ahead + behind) / 2 - value
    noise = combined(
        jnp.stack([*(_errors(own, layout) / 2 for own in runs), dot(errors, abs(step))])
    )
    allowed = _SURE * noise + _AGREEMENT * abs(change) + jnp.nan_to_num(bend**2 / abs(change))
    return (abs(change - dot(slopes, step)) > allowed).any(), runs[0].n_evals + runs[1].n_evals


def jacobian(function: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """The derivative of an estimate's `value` in a function's first argument, as an `Estimate`.

    It is laid out as `jax.jacobian` lays it out, and comes from the same points as the value, with
    one forward pass for each parameter. A derivative cannot see a jump that moves. So if a
    parameter enters a comparison or a rounding in `f`, two more runs check it by a difference, and
    `n_evals` counts them. The result is flagged if they disagree.

    Args:
        function: from any pytree of real parameters, and any more arguments, to an `Estimate`.

    Examples:
        >>> import jnis
        >>> def mean(std):
        ...     law = jnis.Normal(0, 3)
        ...     return jnis.importance_sample(lambda x: (std * x[0]) ** 2, law, law, key=0, n=2**14)
        >>> round(float(jacobian(mean)(0.5).value))
        9
    """

    @lenient
    def derivative(parameters: PyTree, *rest: Any, **named: Any) -> Estimate:
        parameters = jax.tree.map(lambda own: as_real(own, "parameters"), parameters)
        inputs = Layout.of(parameters)
        at = inputs.flatten(parameters)

        def run(flat: Array) -> Estimate:
            found = function(inputs.restore(flat), *rest, **named)
            if not isinstance(found, Estimate) or np.ndim(found.status):
                raise TypeError(
                    "`jacobian` needs a function that returns one whole Estimate, and not its "
                    "`value`. For a batch, put `vmap` around `jacobian`."
                )
            return found

        def moving(flat: Array) -> tuple[Array, Estimate]:
            found = run(flat)
            own = Layout.of(found.value)
            rows = jnp.vstack([own.flatten(found.value), jax.vmap(own.flatten)(found._contrasts)])
            return rows, found.replace(_run=None, samples=None)

        rows, estimate = jax.jacfwd(moving, has_aux=True)(at)
        layout, slopes, still = Layout.of(estimate.value), rows[0], lax.stop_gradient(rows)
        if layout.is_complex:
            raise ValueError("`jacobian` needs real values. Return real and imaginary parts apart.")

        def shaped(array: Array) -> PyTree:
            """From `(..., k, p)`."""
            outputs = layout.restore(jnp.moveaxis(array, -1, 0))
            return jax.tree.map(lambda own: inputs.restore(jnp.moveaxis(own, 0, -1)), outputs)

        # What the scatter does not show of a value is missing from its derivative in proportion.
        size = abs(layout.flatten(lax.stop_gradient(estimate.value)))
        shares = {name: _errors(estimate, layout, name) / size for name in estimate.error_parts}
        scatter = combined(abs(still[1:]))
        parts = {name: abs(still[0]) * jnp.fmin(own, 1)[:, None] for name, own in shares.items()}
        floor = parts["sampling"] * (estimate.reliability_index is not None)
        parts |= {
            "sampling": jnp.maximum(scatter, floor),
            "rounding": 16 * layout.eps * abs(still[0]),
        }
        new = in_place_of(
            estimate, shaped(slopes), {a: shaped(b) for a, b in parts.items()}, shaped(rows[1:])
        )
        jumped = jnp.isnan(still[0]).any() & estimate.ok
        if estimate._may_jump is not None:
            errors, centre = combined(jnp.stack(list(parts.values()))), lax.stop_gradient(estimate)
            differs, spent = _has_jumped(run, lax.stop_gradient(at), centre, still[0], errors)
            history = new.history._replace(n_evals=new.history.n_evals + spent)
            jumped, new = (
                jumped | differs,
                new.replace(n_evals=new.n_evals + spent, history=history),
            )
        new = new.replace(dof=min(new.dof, NET_DOF), design_point=None, importance_factors=None)
        return announce(new.flagged(jumped, Status.MOVING_JUMP), estimate.status)

    return derivative
