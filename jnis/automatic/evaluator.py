"""Call the user's functions: the one part of the method that is compiled for each of them.

Points come in `rows` of equal capacity, and the first `size` of each row are evaluated. So one
compiled program serves every budget, and no evaluation is spent on padding.
"""

import copy
import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jnis.automatic.objective import Domain, Objective
from jnis.automatic.settings import FINALISTS, NEGLIGIBLE
from jnis.core.compiling import bound, is_padded, is_staging, on_cpu, step
from jnis.core.control import whole
from jnis.core.inputs import is_traced
from jnis.core.numerics import dot, total
from jnis.core.pytree import Static
from jnis.core.types import (
    Boolean,
    Count,
    EitherArray,
    PyTree,
)
from jnis.distributions.box import Flat, Placed
from jnis.engine.sums import Batch
from jnis.functions.derivatives import DERIVATIVE_ERRORS, past_overflow, raise_unless_underivable
from jnis.functions.host_calls import awaited, pass_on_failure

# Points of each row that the user's function gets at once, so that its own arrays stay in cache.
GROUP = 32
# Random points that tie below this log likelihood lie on a wall, which stands for -inf.
PENALTY = -1e9
# Under a flat prior it is excused where the proposal's log density is this far below its usual.
REMOTE = 8.0


class Evaluated(NamedTuple):
    """Points, with what the user's functions gave there."""

    placed: Placed
    values: Array  # (k, m)
    log_likelihood: Array
    stuck: Array | None = None  # the share of each term that is in doubt at the end of a support


class _Loop(enum.Enum):
    """How the groups of points are gone through."""

    NONE = enum.auto()  # one group holds all that are in use
    TO_SIZE = enum.auto()
    GUARDED = enum.auto()  # to the capacity, skipping those not in use. It has a gradient
    BY_BITS = enum.auto()  # one batch for each binary digit of the size. It has a gradient too


def in_use(size: Count, count: int, rows: int) -> Any:
    """Which of `count` points are among the first `size` of their row."""
    return np.arange(count, dtype=np.int32) % (count // rows) < size


def _on_rows(
    kernel: Callable[..., PyTree],
    rows: int,
    group: int,
    loop: _Loop,
    objective: Objective,
    *given: Array,
) -> PyTree:
    """`kernel` on `group` points of each row at a time.

    Its outputs have the points last, and are 0 at those not in use.
    """
    x, size, *rest = given
    x = x.reshape(len(x), rows, -1)

    @jax.jit
    def one(part: Array) -> PyTree:
        outputs = kernel(objective, part.reshape(len(x), -1), *rest)
        return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], rows, -1), outputs)

    def padded(a: Array) -> Array:
        extra = x.shape[2] - group
        return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, extra)]) if extra else a

    def entered(number: Array, outputs: PyTree, width: int = group) -> PyTree:
        first, unchecked = number * width, {"allow_negative_indices": False}
        new = one(lax.dynamic_slice_in_dim(x, first, width, 2, **unchecked))
        return jax.tree.map(
            lambda a, own: lax.dynamic_update_slice_in_dim(a, own, first, -1, **unchecked),
            outputs,
            new,
        )

    def guarded(number: Array, outputs: PyTree) -> PyTree:
        return lax.cond(number * group < size, entered, lambda _, a: a, number, outputs)

    if loop is _Loop.NONE:
        outputs = jax.tree.map(padded, one(x[..., :group]))
    else:
        outputs = jax.tree.map(
            lambda a: jnp.zeros((*a.shape[:-1], x.shape[2]), a.dtype),
            jax.eval_shape(one, x[..., :group]),
        )
        if loop is _Loop.TO_SIZE:
            groups = lax.div(size + group - 1, np.int32(group))
            outputs = lax.fori_loop(np.int32(0), groups, entered, outputs)
        elif loop is _Loop.GUARDED:
            outputs = lax.fori_loop(0, x.shape[2] // group, guarded, outputs)
        else:
            for bit in range((x.shape[2] // group).bit_length()):
                number, wide = (
                    (size + group - 1) // group >> bit,
                    functools.partial(entered, width=group << bit),
                )
                outputs = lax.cond(number & 1, wide, lambda _, a: a, number - 1, outputs)
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), outputs)


def _values(objective: Objective, x: Array) -> tuple[Array, Array, Array | None]:
    return *objective.call(x), objective.stuck(x)


def _far_values(objective: Objective, x: Array) -> tuple[Array, Array, Array | None]:
    """`_values` of an integrand on an infinite domain, where a formula may overflow."""
    return past_overflow(objective.f, x), jnp.zeros_like(x[0]), None


def _slopes(objective: Objective, x: Array, log_units: Array) -> tuple[Array, Array]:
    """Heights and their gradients, which are NaN if JAX cannot differentiate the functions."""

    def heights(x: Array) -> Array:
        return objective.heights(*objective.call(x), log_units)

    def with_gradients(x: Array) -> tuple[Array, Array]:
        found, pull_back = jax.vjp(heights, x)
        return found, pull_back(jnp.ones_like(found))[0]

    try:
        return jax.jit(with_gradients)(x)
    except DERIVATIVE_ERRORS as error:
        raise_unless_underivable(error)
        return heights(x), jnp.full_like(x, jnp.nan)


def _values_and_slopes(objective: Objective, x: Array, log_units: Array) -> tuple[Any, ...]:
    """`_values`, and the heights' gradients or else NaN."""

    def heights(x: Array) -> tuple[Array, tuple[Array, Array]]:
        found = objective.call(x)
        return objective.heights(*found, log_units), found

    def with_gradients(x: Array) -> tuple[Any, ...]:
        own, pull_back, found = jax.vjp(heights, x, has_aux=True)
        return *found, objective.stuck(x), pull_back(jnp.ones_like(own))[0]

    try:
        return jax.jit(with_gradients)(x)
    except DERIVATIVE_ERRORS as error:
        raise_unless_underivable(error)
        return *_values(objective, x), jnp.full_like(x, jnp.nan)


def _heights(objective: Objective, x: Array, log_units: Array) -> Array:
    return objective.heights(*objective.call(x), log_units)


def _pulled_back(
    domain: Domain, weight: float, z: Array, heights: Array, slopes: Array
) -> tuple[Array, Array]:
    """Heights and their gradients in the scores, with `weight` times the domain's log density."""

    def with_gradients(z: Array) -> tuple[Array, Array]:
        (_, log_density), pull_back = jax.vjp(lambda z: domain.place(z)[:2], z)
        return log_density, pull_back((slopes, jnp.full_like(log_density, weight)))[0]

    try:
        log_density, gradients = jax.jit(with_gradients)(z)
    except DERIVATIVE_ERRORS as error:
        raise_unless_underivable(error)
        log_density, gradients = domain.place(z).log_density, jnp.full_like(z, jnp.nan)
    return heights + weight * log_density if weight else heights, gradients


def _at_levels(domain: Domain, levels: Array) -> Placed:
    return domain.base.at_levels(levels, 1 - levels, domain.finite)  # type: ignore[attr-defined]


def _at_offsets(domain: Domain, offsets: Array) -> Array:
    return domain.base.at_offsets(offsets)  # type: ignore[attr-defined]


class Evaluator:
    """An objective, ready to be evaluated. Under a trace, a `size` is a multiple of `group`."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.dim, domain = objective, objective.dim, objective.domain
        # Leaving the domain out lets one compiled function serve all domains.
        piles_up = objective.continuous and objective.base._has("piles_up")
        functions = objective.replace(domain=domain if piles_up else None, draws=None, scalars=None)
        self._with_functions = functools.cache(
            lambda *first: bound(_on_rows, *map(Static, first), functions)
        )
        self._with_domain = functools.cache(
            lambda function, *rest: bound(function, domain, *map(Static, rest))
        )
        far = objective.from_cube and not (domain.finite or objective.self_normalized)
        self._values = _far_values if far and is_traced(objective) else _values
        self._flat = isinstance(objective.base, Flat)
        self._wanted: Boolean = True
        self.intercept: Callable[..., Any] | None = None  # answers `call`, given the evaluator

    def only_if(self, wanted: Boolean) -> "Evaluator":
        """A copy for use in a branch that is taken if `wanted` holds."""
        own = copy.copy(self)
        own._wanted = self._wanted & wanted if self.objective.on_host else True
        return own

    def of(self, objective: Objective) -> "Evaluator":
        """For another objective, in the same branch."""
        return Evaluator(objective).only_if(self._wanted)

    def _run(
        self,
        kernel: Callable[..., PyTree],
        x: Array,
        size: Count,
        rows: int,
        group: int,
        *rest: EitherArray | None,
    ) -> PyTree:
        capacity = x.shape[1] // rows
        loop = _Loop.GUARDED if kernel is self._values and is_staging() else _Loop.TO_SIZE
        if not isinstance(size, jax.core.Tracer):
            size = int(size)
            usual = math.gcd(GROUP if rows > 1 else FINALISTS, capacity)
            group = 1 if size % usual else usual
            # A simulator gets its points at once, so that it can spread them over its workers.
            if self.objective.on_host or not is_padded():
                group, loop = size, _Loop.NONE
        elif not on_cpu():
            loop = _Loop.BY_BITS
        if self.objective.on_host and is_traced((size, self._wanted)):
            # Under `vmap` a branch that is not taken runs too. A host function skips NaN points.
            x = jnp.where(self._wanted & in_use(size, x.shape[1], rows), x, np.nan)
        outputs = self._with_functions(kernel, rows, group, loop)(x, whole(size), *rest)
        if self.objective.on_host and not is_staging():
            awaited(outputs)
            pass_on_failure()
        return outputs

    def place(self, z: Array) -> Placed:
        """The points at scores `(d, m)`."""
        return self._with_domain(Domain.place)(z)

    def at_levels(self, levels: Array, size: Count, rows: int, group: int = 1) -> Evaluated:
        """`evaluate` at points of a box's cube, with no detour through the scores."""
        placed = self._with_domain(_at_levels)(levels)
        return Evaluated(placed, *self.call(placed.x, size, rows, group))

    def at_offsets(self, offsets: Array) -> Array:
        """`Box.at_offsets`."""
        return self._with_domain(_at_offsets)(offsets)

    def call(
        self, x: Array, size: Count, rows: int, group: int = 1
    ) -> tuple[Array, Array, Array | None]:
        """The last three fields of `Evaluated`."""
        if self.intercept is not None:
            return self.intercept(self, x, size, rows, group)
        return self._run(self._values, x, size, rows, group)

    def evaluate(self, z: Array, size: Count, rows: int, group: int = 1) -> Evaluated:
        """At scores `(d, m)`."""
        placed = self.place(z)
        return Evaluated(placed, *self.call(placed.x, size, rows, group))

    def heights(self, x: Array, size: Count, rows: int, log_units: Array) -> Array:
        """`Objective.heights`, at points in the user's coordinates."""
        return self._run(_heights, x, size, rows, 1, log_units)

    def slopes(self, z: Array, size: Count, group: int, log_units: Array) -> tuple[Array, Array]:
        """The heights at one row of scores, and their gradients `(d, m)`."""
        found = self._run(_slopes, self.place(z).x, size, 1, group, log_units)
        return self._with_domain(_pulled_back, float(self.objective.continuous))(z, *found)

    def with_slopes(
        self, z: Array, size: Count, rows: int, log_units: EitherArray | None = None, group: int = 1
    ) -> tuple[Evaluated, Array]:
        """`evaluate`, and the gradients of `slopes`."""
        placed = self.place(z)
        *found, slopes = self._run(_values_and_slopes, placed.x, size, rows, group, log_units)
        pulled_back = self._with_domain(_pulled_back, float(self.objective.continuous))
        return Evaluated(placed, *found), pulled_back(z, found[1], slopes)[1]

    def weigh(self, seen: Evaluated, log_proposal: Array, size: Count, rows: int) -> Batch:
        """The points with their weights."""
        kind = type(self.objective), self.objective.self_normalized, self._flat
        return _weighed(*kind, rows, seen, log_proposal, whole(size))


@step(0, 1, 2, 3)
def _weighed(
    kind: type[Objective],
    normalized: bool,
    flat: bool,
    rows: int,
    seen: Evaluated,
    log_proposal: Array,
    size: Array,
) -> Batch:
    placed, values, own, stuck = seen
    used, values = in_use(size, len(own), rows), kind.terms(values)
    if normalized:
        lowest = (own < PENALTY) & (own == jnp.where(own > -np.inf, own, 0).min())
        own = jnp.where(lowest & (total(1.0 * lowest) > 1), -np.inf, own)
    else:
        values = placed.sign * jnp.where((placed.sign == 0) & ~jnp.isfinite(values), 0, values)
    log_weights = jnp.where(used, placed.log_density + own - log_proposal, -np.inf)
    blurred = 1.0 * placed.blurred if stuck is None else jnp.maximum(placed.blurred, stuck)
    batch = Batch(placed.x.T, log_weights, values, None, blurred)
    if normalized and own.dtype == np.float32:
        batch = batch._replace(log_ratios=placed.log_density - log_proposal)
    if not kind.continuous:
        return with_unknown(batch)
    known = placed.quiet
    if flat:
        # A flat prior has no density to tell that a point is far out, so the proposal's stands in.
        usual = total(jnp.where(used, log_proposal, 0)) / (rows * size)
        known |= log_proposal < usual - REMOTE - len(placed.x) ** 0.5
    return excused(batch, known)


def with_unknown(batch: Batch) -> Batch:
    """Count an event's NaN as safe, and keep account of its weight."""
    faulty = jnp.isnan(batch.values[0]) & (batch.log_weights > -np.inf)
    unknown = jnp.where(faulty, jnp.exp(lax.stop_gradient(batch.log_weights)), 0)
    return batch._replace(values=jnp.nan_to_num(batch.values), excused=faulty, unknown=unknown)


def excused(batch: Batch, known: ArrayLike) -> Batch:
    """Give no weight to faults where there is `known` to be no mass, or where there can be little.

    That is so if they would be negligible even with the largest value seen, or beside a pole, where
    there is no largest value, if their weight is next to nothing.
    """
    values, log_weights = lax.stop_gradient((batch.values, batch.log_weights))
    bad = ~(jnp.isfinite(values).all(0) & (log_weights < np.inf)) & (log_weights != -np.inf)
    sizes = jnp.where(bad | ~jnp.isfinite(values), 0, abs(values))
    largest = jnp.vstack([sizes, jnp.where(log_weights < np.inf, log_weights, -np.inf)]).max(1)
    weights = jnp.where(known & bad, 0, jnp.exp(log_weights - largest[-1]))
    sums = dot(jnp.vstack([sizes, ~bad, bad]), weights)
    small = sums[-1] * largest.at[-1].set(1) <= NEGLIGIBLE * sums[:-1]
    pardoned = bad & (known | small.all() | (sums[-1] <= NEGLIGIBLE**5 * sums[-2]))
    log_weights = jnp.where(pardoned, -np.inf, batch.log_weights)
    return batch._replace(log_weights=log_weights, excused=pardoned)
