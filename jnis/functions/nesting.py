"""Notice an estimator inside a user's function.

With one key for all outer points its error is the same at each, and no outer error bar can see it.
"""

import jax
import jax.extend
from jax import Array
from jax.extend.core import ClosedJaxpr

from jnis.core.compiling import is_staging
from jnis.functions.programs import inner_programs


@jax.jit
def _key_of_a_jnis_estimator(key: Array) -> Array:
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=jax.random.key_impl(key))


def marked(key: Array) -> Array:
    """An estimator's key, which leaves a mark in any trace that is being recorded."""
    return _key_of_a_jnis_estimator(key) if is_staging() else key


def shares_a_key(jaxpr: ClosedJaxpr, varying: list[bool]) -> bool:
    """Whether it holds an estimator whose key depends on none of the `varying` inputs."""
    reached = {id(var) for var, varies in zip(jaxpr.invars, varying, strict=False) if varies}
    for equation in jaxpr.eqns:
        inputs = [id(var) in reached for var in equation.invars]
        if equation.params.get("name") == "_key_of_a_jnis_estimator" and not any(inputs):
            return True
        # The inputs of a call, a loop or a branch are the last of its equation's.
        if any(shares_a_key(own, inputs[-len(own.invars) :]) for own in inner_programs(equation)):
            return True
        if any(inputs):
            reached.update(map(id, equation.outvars))
    return False
