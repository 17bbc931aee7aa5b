"""How much of a function's value rounding has taken, by first-order error analysis.

A log likelihood near -8 may be a difference of terms near 1e7, which float32 holds to within 1.
Its values then look smooth enough, and are all wrong alike.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

# These only move numbers about, or work on them exactly.
_EXACT = {
    "abs", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice",
    "gather", "max", "min", "neg", "reshape", "select_n", "slice", "split", "squeeze", "transpose",
}  # fmt: skip


def _run(traced: ClosedJaxpr, inputs: list[Array], nudge: Callable[[Array], Array]) -> list[Any]:
    """Evaluate a jaxpr, passing each result that was rounded through `nudge`."""
    known = dict(zip([*traced.constvars, *traced.invars], [*traced.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for step in traced.eqns:
        given = list(map(read, step.invars))
        if step.primitive.name == "jit":
            results = _run(step.params["jaxpr"], given, nudge)
        else:
            results = _apply(step, given)
            if step.primitive.name not in _EXACT:
                results = [nudge(r) if jnp.result_type(r).kind == "f" else r for r in results]
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, traced.outvars))


def _apply(step: JaxprEqn, given: list[Any]) -> list[Any]:
    params = step.primitive.get_bind_params(step.params)
    results = step.primitive.bind(*given, **params)
    return results if step.primitive.multiple_results else [results]


def rounding_error(traced: ClosedJaxpr, inputs: list[Any]) -> Array:
    """The root sum of squares of what each operation's rounding does to the one output.

    It is 0 for a function that JAX cannot differentiate.
    """
    shapes: list[Any] = []

    def note(result: Array) -> Array:
        shapes.append(jax.ShapeDtypeStruct(result.shape, result.dtype))
        return result

    def nudged(errors: list[Array]) -> Array:
        each = iter(errors)
        (output,) = _run(traced, inputs, lambda r: r + next(each) * jax.lax.stop_gradient(r))
        return jnp.sum(output) * 1.0

    try:
        jax.eval_shape(lambda: _run(traced, inputs, note))
        effects = jax.grad(nudged)([jnp.zeros(a.shape, a.dtype) for a in shapes])
    except (ValueError, TypeError, NotImplementedError, AttributeError):
        return jnp.zeros(())
    scaled = (jnp.nan_to_num(e, posinf=0, neginf=0) * jnp.finfo(e.dtype).eps for e in effects)
    return jnp.sqrt(sum((each**2).sum() for each in scaled) / 4)
