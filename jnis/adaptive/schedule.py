"""How an automatic estimator spends its budget, and how its rounds run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.adaptive.selection import REPLICATES
from jnis.compiling import is_staging, jit, jit_with_static, stack
from jnis.engine.options import Options
from jnis.engine.plan import floor_power, make_plan
from jnis.points.designs import Design, Sobol

FINAL_REPLICATES = 6
_BATCHES = 18
_MOST_ROUNDS = 24


class Schedule(NamedTuple):
    """Exploring `rounds` and a trial per candidate, all of `size` points, then the final stage."""

    rounds: int
    size: int
    final: int
    replicate: int  # points in one of the final stage's replicates

    @property
    def chunk(self) -> int:
        """The power of two that `size` is drawn as, so that trials share the final stage's code."""
        return self.size // REPLICATES * (REPLICATES + 1)


def make_schedule(options: Options, candidates: int, least: int = 8) -> Schedule | None:
    """About a quarter of the budget for the pilot, or None if that is too little to learn from."""
    size = REPLICATES * min(max(floor_power(options.n // 512), least), 1024)
    while 2 * _BATCHES * size > options.n:
        size //= 2
    if size < REPLICATES * 8:
        return None
    final = options.n - _BATCHES * size - 1
    plan = make_plan(options, final, 1, FINAL_REPLICATES)
    if isinstance(plan.design, Sobol):
        final = plan.total
    # One evaluation is always left over, for `from_numpy` to probe with.
    rounds = min((options.n - final - 1) // size - candidates, _MOST_ROUNDS)
    return Schedule(rounds, size, final, plan.total // plan.replicates)


@jit_with_static(0, 1, 2)
def uniforms(design: Design, dim: int, size: int, key: Array, number: int, whole: Any) -> Array:
    """Round `number`'s uniforms `(d, chunk)`: independent replicates, or one `whole` Sobol net."""
    seeds, length = (
        design.seeds(jax.random.fold_in(key, number), REPLICATES + 1, dim),
        size // REPLICATES,
    )

    def block(index: Array) -> Array:
        seed, start = jnp.where(whole, 0, index), jnp.where(whole, index * length, 0)
        return design.block(seeds[seed], length, dim, start, length)

    return jax.vmap(block)(jnp.arange(len(seeds), dtype=np.int32)).reshape(-1, dim).T


@jit_with_static(1)
def first_columns(tree: Any, count: int) -> Any:
    """The first `count` points of every array in `tree`."""
    return jax.tree.map(lambda leaf: leaf[..., :count], tree)


@jit
def pilot_key(key: Array) -> Array:
    """The pilot's own key."""
    return jax.random.fold_in(key, 2**31 - 1)


def run_rounds(
    step: Callable[[Any, Array, Any], tuple[Any, Any]], state: Any, key: Array, count: int
) -> tuple[Any, Any]:
    """`lax.scan` of `step(state, key, number)` over rounds, but a Python loop outside a trace.

    The loop lets each part of a round compile by itself, so all that does not depend on the
    integrand is compiled once and serves every later integrand.
    """
    numbers, key = np.arange(count, dtype=np.int32), pilot_key(key)
    if is_staging((state, key)):
        return lax.scan(lambda state, number: step(state, key, number), state, numbers)
    outputs = []
    for number in numbers:
        state, output = step(state, key, number)
        outputs.append(output)
    return state, stack(outputs)
