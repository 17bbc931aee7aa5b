"""The chunked loop, from uniforms to running sums."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.arrays import each, fetch, held, stack, xp
from jnis.compiling import jit_with_static, portable
from jnis.engine.diagnostics import diagnose
from jnis.engine.estimate import Samples
from jnis.engine.options import Options
from jnis.engine.plan import Plan, default_chunk, floor_power
from jnis.engine.progress import progress_bar
from jnis.engine.sharding import map_tasks, zeros_like_output
from jnis.engine.statistics import Columns, evaluate, within_tolerance
from jnis.engine.sums import Batch, Sums, merge, summarize
from jnis.inputs import real_dtype
from jnis.numerics import settle
from jnis.points.bits import key_words
from jnis.points.designs import Design, Sobol
from jnis.pytree import take

Kernel = Callable[[Any], Batch]  # from uniforms (m, d) to evaluated points
Blocks = Callable[[int, int], Array]

_DEAR = 512  # uniforms


class Stopping(NamedTuple):
    """The state of the stopping rule."""

    done: Array
    earlier: Array  # the standard errors at the last check
    least: Array  # a floor for the current ones


class Outcome(NamedTuple):
    """What the loop leaves."""

    sums: Sums  # one entry per replicate
    least: Array | None = None
    kept: Samples | None = None


@jit_with_static(0, 1)
def _seeds(plan: Plan, dim: int, key: Array) -> Array:
    return plan.design.seeds(key, plan.replicates, dim)


@jit_with_static(0, 1)
def _uniforms(plan: Plan, dim: int, seeds: Array, replicate: Any, chunk: Any) -> Array:
    length = plan.chunks * plan.size
    return settle(plan.design.block(seeds[replicate], length, dim, chunk * plan.size, plan.size))


def _task(
    kernel: Kernel, dim: int, columns: Columns, plan: Plan, seeds: Array, replicate: Any, chunk: Any
) -> tuple[Sums, Batch]:
    """Evaluate and sum one chunk of one replicate."""
    batch = kernel(_uniforms(plan, dim, seeds, replicate, chunk))
    return summarize(batch, plan.size, columns.tracked, columns.self_normalized, chunk, 1), batch


def _samples(batch: Batch, columns: Columns) -> Samples:
    return Samples(batch.points, batch.log_weights, batch.values[: columns.layout.width].T)


def uniform_blocks(design: Design, key: Array, count: int, length: int, dim: int) -> Blocks:
    """A function `(start, size)` that gives those points of `count` copies, `(count, size, d)`."""
    if isinstance(design, Sobol):
        nets = design.seeds(key, count, dim)
        return lambda start, size: each(
            lambda net: design.block(net, length, dim, xp.int32(start), size), nets
        )
    return lambda start, size: fetch(
        _blocks(design, count, length, dim, size, key_words(key), start)
    )


@jit_with_static(0, 1, 2, 3, 4)
def _blocks(
    design: Design, count: int, length: int, dim: int, size: int, words: Array, start: int
) -> Array:
    seeds = design.seeds(jax.random.wrap_key_data(words[-2:], impl="threefry2x32"), count, dim)
    return lax.map(lambda seed: design.block(seed, length, dim, jnp.int32(start), size), seeds)


def accumulate_on_host(
    kernel: Kernel, dim: int, columns: Columns, plan: Plan, options: Options
) -> Outcome:
    """`accumulate` in NumPy. Steps of Sobol points double, and small ones share a `kernel` call."""
    count = plan.replicates
    uniforms = uniform_blocks(plan.design, options.key, count, plan.chunks * plan.size, dim)
    most = max(options.chunk_size or default_chunk(dim + columns.layout.width), plan.size)
    widest = floor_power(most // plan.size) if isinstance(plan.design, Sobol) else 1
    report = progress_bar(options.progress, "final stage", plan.total)
    sums: list[Sums] = []
    stopping, done, kept = _unstopped(columns), 0, []
    while done < plan.chunks and not stopping.done:
        # While a run is so short that each evaluation may be dear, it is checked more often.
        dear = options.tolerance is not None and done * plan.size * count < _DEAR
        span = floor_power(min(done // (4 if dear else 1), widest, plan.chunks - done))
        span = math.gcd(span, done) if done else span
        size, new = span * plan.size, []
        together = floor_power(most // size)
        for u in np.split(uniforms(done * plan.size, size), range(together, count, together)):
            batch = kernel(u.reshape(-1, dim))
            kept += [_samples(batch, columns)] if options.keep_samples else []
            for part in _replicates(batch, len(u), size):
                new.append(
                    summarize(
                        part, size, columns.tracked, columns.self_normalized, xp.int32(done), span
                    )
                )
        sums, done = list(map(merge, sums, new)) if sums else new, done + span
        if options.tolerance and (dear or _is_due(done - 1, plan.chunks)):
            stopping = _check(stack(sums), columns, options.tolerance, stopping)
        report(done * count * plan.size, stopping.done or done == plan.chunks)
    samples = jax.tree.map(lambda *parts: np.concatenate(parts), *kept) if kept else None
    return Outcome(stack(sums), stopping.least, samples)


def _replicates(batch: Batch, count: int, size: int) -> list[Batch]:
    """Take apart a batch whose uniforms are `count` runs of `size`."""
    if count == 1:
        return [batch]
    index = np.arange(len(batch.log_weights)).reshape(-1, count, size)

    def part(run: int) -> Batch:
        def pick(rows: Any) -> Any:
            chosen = index[: np.shape(rows)[-1] // (count * size), run].ravel()
            return rows[..., chosen]

        own = batch._replace(points=batch.points.T)
        own = jax.tree.map(lambda leaf: pick(leaf) if np.ndim(leaf) else leaf, own)
        return own._replace(points=own.points.T)

    return [part(run) for run in range(count)]


def accumulate(kernel: Kernel, dim: int, columns: Columns, plan: Plan, options: Options) -> Outcome:
    """Take every replicate a chunk further at each step, to the plan's end or the tolerance."""
    count, tolerance = plan.replicates, options.tolerance
    seeds = _seeds(plan, dim, options.key)
    # With more devices than replicates, a step takes several chunks of each.
    wanted = 1 if options.mesh is None or tolerance else floor_power(options.mesh.size)
    group = math.gcd(wanted, plan.chunks)
    steps = plan.chunks // group
    report = progress_bar(options.progress, "final stage", plan.total)

    @jax.jit
    def task(step: Array, index: Array) -> tuple[Sums, Any]:
        sums, batch = _task(
            kernel, dim, columns, plan, seeds, index % count, step * group + index // count
        )
        return sums, _samples(batch, columns) if options.keep_samples else None

    def advance(state: tuple[Sums, Stopping], step: Array) -> tuple[Any, Any]:
        sums, stopping = state
        # Recomputing each chunk on the way back keeps a gradient's memory flat.
        chunk = jax.checkpoint(lambda index: task(step, index), prevent_cse=False)
        new, kept = map_tasks(chunk, group * count, options.mesh)
        for start in range(0, group * count, count):
            part = take(new, slice(start, start + count))
            sums = part if plan.chunks == 1 else jax.vmap(merge)(sums, part)
        if tolerance:
            check = functools.partial(_check, lax.stop_gradient(sums), columns, tolerance)
            stopping = lax.cond(_is_due(step, steps), check, lambda same: same, stopping)
        report((step + 1) * (group * count * plan.size), stopping.done | (step == steps - 1))
        return (sums, stopping), kept

    def skip(state: Any, step: Array) -> tuple[Any, Any]:
        unused = empty[1]
        return state, unused and unused._replace(log_weights=unused.log_weights - jnp.inf)

    def body(state: tuple[Sums, Stopping], step: Array) -> tuple[Any, Any]:
        return (
            lax.cond(state[1].done, skip, advance, state, step)
            if tolerance
            else advance(state, step)
        )

    one = zeros_like_output(task, np.int32(0), np.int32(0))
    empty = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), one)
    start = empty[0], _unstopped(columns)
    numbers = jnp.arange(steps, dtype=np.int32)
    (sums, stopping), kept = lax.scan(jax.checkpoint(body, prevent_cse=False), start, numbers)
    return Outcome(sums, stopping.least, kept)


def _unstopped(columns: Columns) -> Stopping:
    errors: Any = np.zeros(columns.layout.width, real_dtype())
    return Stopping._make([np.False_, errors + np.inf, errors])


def _is_due(step: Any, steps: int) -> Any:
    """Sobol points are even only at powers of two; checking seldom also protects coverage."""
    return ((step & (step + 1)) == 0) | (step == steps - 1)


@portable()
def _check(sums: Sums, columns: Columns, tolerance: Any, stopping: Stopping) -> Stopping:
    """Whether to stop.

    An error bar that has fallen faster than it can is small by luck, and stopping on such luck is
    what makes sequential intervals cover too seldom. So it may at most halve between checks.
    """
    result = evaluate(sums, held(columns))
    least = xp.where(xp.isfinite(stopping.earlier), stopping.earlier / 2, 0)
    met = within_tolerance(
        result._replace(stderr=xp.maximum(result.stderr, least)), columns, tolerance
    )
    sound = diagnose(sums, columns, result).status == 0
    return Stopping(met & sound & xp.isfinite(stopping.earlier).all(), result.stderr, least)
