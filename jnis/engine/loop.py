"""The chunked loop, from uniforms to running sums."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.compiling import apart, is_staging, step
from jnis.core.control import cond, whole
from jnis.core.inputs import real_dtype
from jnis.core.numerics import settle
from jnis.core.pytree import take
from jnis.core.types import (
    Count,
)
from jnis.engine.options import Options
from jnis.engine.plan import Plan, floor_power
from jnis.engine.progress import progress_bar
from jnis.engine.sharding import map_tasks, zeros_like_output
from jnis.engine.statistics import Columns
from jnis.engine.sums import WITNESSES, Batch, Faults, Sums, merge, summarize
from jnis.engine.verdict import Stopping, judge
from jnis.functions.callbacks import recomputed
from jnis.points import whole_net
from jnis.points.designs import Design, Sobol

# From uniforms `(m, d)` to evaluated points. If the plan has a capacity: from uniforms
# `(d, rows * capacity)`, the number in use of each row, and the index of each row's first point.
Kernel = Callable[..., Batch]
Controls = Callable[[Array], Array]  # from points `(m, d)` to further rows of values


class Kept(NamedTuple):
    """The points of some rows, as `Samples` has them."""

    points: Array
    log_weights: Array
    values: Array
    places: Array  # each one's index in the one net, or else -1 less the number of its replicate


class _Run(NamedTuple):
    sums: Sums  # one entry per replicate
    start: Count  # of the next chunk
    stopping: Stopping


_Advanced = tuple[_Run, Kept | None]


@step(0, 1, 2, once=True)
def seeds_of(design: Design, count: int, dim: int, key: Array) -> Array:
    """The random state of `count` replicates."""
    return design.seeds(key, count, dim)


@step(0, 1, 2, 3, 4, hot=True)
def _rows(
    design: Design, length: int, size: int, capacity: int, dim: int, seeds: Array, start: Array
) -> Array:
    u = jax.vmap(lambda seed: design.block(seed, length, dim, start, size).T, out_axes=1)(seeds)
    u = jnp.pad(u, ((0, 0), (0, 0), (0, capacity - size)), constant_values=0.5)
    return settle(u.reshape(dim, -1))


@step(0, hot=True)
def net_rows(capacity: int, net: Array, firsts: Array) -> Array:
    """Rows of one net that begin at the indices `firsts`, as `(d, rows * capacity)`."""
    return settle(whole_net.rows(net, firsts, capacity).reshape(len(net), -1))


def row_starts(count: int, rows: Any, start: Count, size: Count) -> Any:
    """The indices at which `rows` of one net begin, after its `count` rows have reached `start`."""
    return count * whole(start) + rows * whole(size)


def uniform_rows(plan: Plan, dim: int, seeds: Array, start: Count) -> Array:
    """A chunk of each replicate from `start` on, as `(d, rows * capacity)`."""
    sizes = (0, plan.capacity) if isinstance(plan.design, Sobol) else (plan.length, plan.size)
    return _rows(plan.design, *sizes, plan.capacity, dim, seeds, whole(start))


def _by_replicate(batch: Batch, rows: int, capacity: int) -> Batch:
    """A batch of whole rows, with a first axis for them."""

    def split(leaf: Array) -> Array:
        if not leaf.ndim:
            return jnp.broadcast_to(leaf, rows)
        parts = leaf.reshape(*leaf.shape[:-1], leaf.shape[-1] // (rows * capacity), rows, capacity)
        return jnp.moveaxis(parts, -2, 0).reshape(rows, *leaf.shape[:-1], leaf.shape[-1] // rows)

    batch = jax.tree.map(split, batch._replace(points=batch.points.T))
    return batch._replace(points=batch.points.mT)


@step(0, 1, 2)
def _summed(
    rows: int,
    capacity: int,
    keep: bool,
    columns: Columns,
    batch: Batch,
    controls: Array | None,
    numbers: Array,
    starts: Array,
    size: Array,
    net_length: Array | None,
    earlier: Sums | None,
) -> tuple[Sums, Kept | None]:
    """The sums of each row's first `size` points, with any `earlier` ones. See `summarize`."""
    ones = [jnp.ones_like(batch.values[:1])] * columns.self_normalized
    values = jnp.concatenate([batch.values, *ones, *([] if controls is None else [controls])])
    batch = _by_replicate(batch._replace(values=values), rows, capacity)
    used = np.arange(batch.log_weights.shape[1], dtype=np.int32) % capacity < size
    batch = batch._replace(log_weights=jnp.where(used, batch.log_weights, -jnp.inf))
    kind = columns.tracked, columns.self_normalized, columns.witnessed
    sums = jax.vmap(lambda own, start: summarize(own, used[:capacity], *kind, start, net_length))(
        batch, starts
    )
    places = starts[:, None] + np.arange(len(used), dtype=np.int32) % capacity
    places = jnp.where(net_length is None, -1 - numbers[:, None], used * places)
    kept = Kept(batch.points, batch.log_weights, batch.values[:, : columns.layout.width].mT, places)
    if batch.samples is not None:
        log_weights = jnp.where(used, batch.samples[:, 0], -jnp.inf)
        kept = kept._replace(log_weights=log_weights, values=batch.samples[:, 1, :, None])
    return sums if earlier is None else jax.vmap(merge)(earlier, sums), kept if keep else None


class Span(NamedTuple):
    """The part of its replicates that a stage takes, if the data decide that."""

    start: Count
    end: Count
    earlier: Sums | None = None  # of the points before
    net: Array | None = None  # the scramble, if they are the rows of one net


def empty_sums(columns: Columns, plan: Plan, dim: int) -> Sums:
    """Before any of the points, which have `dim` axes."""
    kind = columns.count, columns.tracked, dim, columns.self_normalized, plan.whole
    empty = Sums.empty(plan.replicates, *kind)
    if columns.witnessed:
        shape = plan.replicates, WITNESSES
        none: Any = np.zeros(shape, np.int32), np.zeros((*shape, dim + 1), real_dtype())
        empty = empty._replace(witnesses=Faults(*none))
    return empty._replace(unknown=empty.total[:, 0] if columns.event else None)


def accumulate(
    kernel: Kernel,
    controls: Controls | None,
    dims: tuple[int, int],
    columns: Columns,
    plan: Plan,
    options: Options,
    span: Span | None = None,
) -> tuple[Sums, Stopping, Kept | None]:
    """Take every replicate a chunk further at each step, to the plan's end or the tolerance.

    `dims` are the axes of the uniforms and of the points.
    """
    count, tolerance, dim = plan.replicates, options.tolerance, dims[0]
    stops = tolerance is not None or span is not None
    start, length, earlier, net = span or Span(0, plan.length)
    seeds = seeds_of(plan.design, count, dim, options.key) if net is None else net
    # With more devices than replicates, a step takes several chunks of each.
    group = 1 if options.mesh is None or stops else floor_power(options.mesh.size)
    group = math.gcd(group, plan.chunks)
    report = progress_bar(options.progress, "final stage", plan.total)

    def chunk(rows: Any, start: Any, size: Any, earlier: Sums | None) -> tuple[Sums, Kept | None]:
        starts, net_length = 0 * rows + whole(start), None
        if plan.whole:
            starts, net_length = row_starts(count, rows, start, size), count * whole(start + size)
            batch = kernel(apart(lambda: net_rows(plan.capacity, seeds, starts)), size, starts)
        elif plan.capacity:
            own = seeds if len(rows) == count else seeds[rows]
            batch = kernel(apart(lambda: uniform_rows(plan, dim, own, start)), size, starts)
        else:
            batch = kernel(settle(plan.design.block(seeds[rows[0]], plan.length, dim, start, size)))
        return _summed(
            len(rows), plan.capacity or plan.size, options.keep_samples, columns, batch,
            controls and controls(batch.points), rows, starts, size, net_length, earlier,
        )  # fmt: skip

    def one_by_one(run: _Run, size: Count) -> tuple[Sums, Kept | None]:
        @jax.jit
        def task(index: Array) -> tuple[Sums, Kept | None]:
            start = run.start + index // count * size
            return take(chunk((index % count)[None], start, size, None), 0)

        new, kept = map_tasks(recomputed(task), group * count, options.mesh)
        if plan.steps == 1 and earlier is None:
            return new, kept
        sums = run.sums
        for first in range(0, group * count, count):
            sums = jax.vmap(merge)(sums, take(new, slice(first, first + count)))
        return sums, kept

    def advance(run: _Run) -> _Advanced:
        size = plan.size_at(run.start, length)
        if plan.capacity and options.mesh is None:
            sums, kept = chunk(np.arange(count, dtype=np.int32), run.start, size, run.sums)
        else:
            sums, kept = one_by_one(run, size)
        end, stopping = run.start + group * size, run.stopping
        if tolerance:
            # Sobol points are even only at powers of two; checking seldom also protects coverage.
            done = end // (plan.first or plan.size)
            stopping = cond(
                (done & (done - 1) == 0) & (end < length),
                lambda: judge(lax.stop_gradient(sums), columns, tolerance, run.stopping).stopping,
                lambda: run.stopping,
            )
        if options.progress:
            report(end * count, stopping.done | (end >= length))
        return _Run(sums, end, stopping), kept

    sums = empty_sums(columns, plan, dims[1]) if earlier is None else earlier
    run = _Run(sums, start, Stopping.at_start(columns.layout.width))
    run, kept = (_scanned if is_staging() else _stepped)(advance, run, plan, group, stops, length)
    return run.sums, run.stopping, kept


def _stepped(
    advance: Callable[[_Run], _Advanced],
    run: _Run,
    plan: Plan,
    group: int,
    stops: bool,
    length: Count,
) -> _Advanced:
    """The steps in Python, with only the samples that were in use."""
    kept, length, run = [], int(length), run._replace(start=int(run.start))
    while run.start < length and not run.stopping.done:
        size = plan.size_at(run.start, length)
        run, new = advance(run)
        if new is not None:
            used = np.arange(new.log_weights.shape[1]) % plan.capacity < size
            kept.append([np.asarray(leaf)[:, used] for leaf in new])
    return run, Kept._make(map(np.hstack, zip(*kept, strict=True))) if kept else None


def _scanned(
    advance: Callable[[_Run], _Advanced],
    run: _Run,
    plan: Plan,
    group: int,
    stops: bool,
    length: Count,
) -> _Advanced:
    """The steps as a scan, which has a gradient. Those after the stop do nothing."""
    run, advance = run._replace(start=whole(run.start)), jax.jit(advance)

    def skip(run: _Run) -> _Advanced:
        unused = zeros_like_output(advance, run)[1]
        return run, unused and unused._replace(log_weights=unused.log_weights - jnp.inf)

    def body(run: _Run, _: None) -> _Advanced:
        if not stops:
            return advance(run)
        return lax.cond(run.stopping.done | (run.start >= length), skip, advance, run)

    return lax.scan(recomputed(body), run, length=plan.steps // group)
