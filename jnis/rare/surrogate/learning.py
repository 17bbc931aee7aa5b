"""Active learning: call the margin in batches, where the model's sign is most in doubt.

Each batch first tests the model, and its residuals scale the model's deviations. If the model stays
poor, the remaining calls are drawn at random, and correct its probability without bias.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jnis.automatic.evaluator import Evaluated, Evaluator
from jnis.automatic.learner import Learner, train
from jnis.automatic.learners.fit import normalized
from jnis.automatic.ledger import Goal, Ledger
from jnis.automatic.pilot import Pilot
from jnis.automatic.settings import QUANTILE
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.numerics import dot, normal_score, total
from jnis.core.pytree import either
from jnis.core.types import Count
from jnis.engine.sums import Faults
from jnis.points.designs import Sobol
from jnis.rare.planes import Planes
from jnis.rare.settings import WIDEST
from jnis.rare.surrogate import pool as pools
from jnis.rare.surrogate.pool import Pool
from jnis.rare.surrogate.process import (
    OPTIMIZER,
    SCORES,
    Calls,
    Kernel,
    Process,
    conditioned,
    fitted,
)
from jnis.rare.surrogate.settings import (
    BATCH,
    CAUTION,
    KERNEL_STEPS,
    MODEL_CALLS,
    MODEL_PLANES,
    POOL,
)

# The most members that get a model each. More share one, of their least margin.
MODELLED_MEMBERS = 32
# The newest batch's share in the mean square of the residuals, the most that one counts for, and
# the least that is believed.
FORGETTING = 0.4
MOST_MISFIT = 50.0
LEAST_MISFIT = 0.5
# The share of the calls that are wide points, before the first fit.
WIDE_SHARE = 0.2
# After this many batches, learning stops at the user's tolerance or at this relative half-width,
# below which the integration's error prevails.
LEAST_BATCHES = 4
MODEL_FLOOR = 1e-3
# A model with this relative error after this share of the calls gives the rest to a correction.
POOR_MODEL = 0.2
LEARNING_SHARE = 0.55
# Its points that are drawn from one pool. Many are well stratified, and share the pool's cost.
QUEUED = 256
# The shares of a correction's points: by the chance that the model's sign is wrong, by that chance
# with `CAUTION`, and where the model fails.
CORRECTION_MIX = (0.4, 0.4, 0.2)


class Correction(NamedTuple):
    """Sums over calls at random points, of the margin's indicator less the model's, weighted."""

    number: Array
    place: Array  # in the queue, of which a short batch too takes a whole batch's room
    sums: Array  # of the terms, of their squares, of the squared weights, and of those at NaN

    def mean_and_error(self) -> tuple[Array, Array]:
        """The error allows for one more wrong sign than was seen."""
        count = jnp.maximum(self.number, 1)
        mean, square, allowance, _ = self.sums / count
        return mean, jnp.sqrt((jnp.maximum(square - mean**2, 0) + allowance / count) / count)


class Queue(NamedTuple):
    """Random points for several batches of a correction."""

    z: Array  # (d, QUEUED)
    weights: Array

    def batch(self, correction: Correction) -> "Queue":
        """The one whose turn it is."""
        start = correction.place % QUEUED
        return jax.tree.map(lambda own: lax.dynamic_slice_in_dim(own, start, BATCH, -1), self)


class Learning(NamedTuple):
    """The state of the batches."""

    process: Process
    optimizer: optax.OptState
    calls: Calls
    planes: Planes
    pool: Pool
    ledger: Ledger
    misfit: Array  # the mean square of recent residuals, in the model's deviations
    error: Array  # of the model's probability
    correcting: Array
    correction: Correction
    points: Array  # (d, BATCH): to evaluate next
    queue: Queue  # if they correct, they are the next of these
    size: Array  # how many of them. It is 0 at the end
    failed: Array  # whether any call has

    @property
    def more(self) -> Any:
        """Whether a batch is waiting."""
        return control.read(self.size) > 0


def capacity(spare: int) -> int:
    """Of the calls that the model holds. Its cost grows with their cube."""
    return next((own for own in MODEL_CALLS if spare <= own), MODEL_CALLS[-1])


def _first_batches(dim: int, spare: int) -> int:
    """Of wide points. They alone meet a way to fail towards which `g` does not slope elsewhere."""
    wanted = max(BATCH + 2 * dim, WIDE_SHARE * min(spare, MODEL_CALLS[-1]))
    return int(np.clip(round(wanted / BATCH), 1, max(spare // (3 * BATCH), 1)))


def _uniforms(key: Array, number: Count, dim: int, count: int) -> Array:
    seed = Sobol().seeds(jax.random.fold_in(key, number), 1, dim)[0]
    return Sobol().block(seed, count, dim, jnp.int32(0), count).T


@step(0, 1, once=True)
def _begin(members: int, most: int, x: Array, key: Array, spare: Array) -> Learning:
    """`x` are the user's inputs at `SCORES`. The first points are wide, with one at the origin."""
    dim, zero = len(x), jnp.zeros((), x.dtype)
    middle, near = x[:, len(SCORES) // 2, None], np.searchsorted(SCORES, [-2, 2])
    inputs = 4 * (x - middle) / (x[:, near[1], None] - x[:, near[0], None])
    # An input with a very heavy tail would swamp the others, and is left out.
    inputs = jnp.where((abs(inputs) < 1e3).all(1, keepdims=True), inputs, 0)
    kernel = Kernel(jnp.zeros(dim, x.dtype), jnp.zeros(3, x.dtype), zero, zero)
    u = _uniforms(key, 0, dim, MODEL_CALLS[-1])[:, :most]
    z = jnp.clip(pools.spread(dim) * normal_score(u, 1 - u), -WIDEST, WIDEST)
    z *= np.arange(most) > 0
    margins, ones = jnp.zeros((members, most), x.dtype), jnp.ones(members, x.dtype)
    process = Process(kernel, inputs, ones, z, jnp.zeros((most, most), x.dtype), margins, ones)
    count = MODEL_PLANES
    centres = z[:, 1 : count + 1]
    distances = jnp.sqrt(total(centres**2, 0))
    planes = Planes((centres / distances).T, 0 * distances, jnp.full(count, 1 / count, x.dtype))
    row = jnp.zeros(POOL, x.dtype)
    pool = Pool(jnp.zeros((dim, len(row)), x.dtype), row, row.astype(int), row, row)
    queue = Queue(pool.z[:, :QUEUED], row[:QUEUED])
    none, no = jnp.int32(0), jnp.bool_(False)
    correction = Correction(none, none, jnp.zeros(4, x.dtype))
    return Learning(
        process, OPTIMIZER.init(kernel), Calls(z, margins, none), planes, pool,
        Ledger.empty(dim, 1), zero + 1, zero + np.inf, no, correction,
        z[:, :BATCH], queue, jnp.minimum(spare, BATCH), no,
    )  # fmt: skip


def _tested(state: Learning, margins: Array, sound: Array) -> Learning:
    """With what a batch says of the model that chose it."""
    means, deviations = state.process.predicted(state.points)
    squares = ((state.process.warped(margins) - means) / deviations) ** 2
    critical = jnp.argmin(means / deviations, 0)
    squares = jnp.minimum(jnp.take_along_axis(squares, critical[None], 0)[0], MOST_MISFIT)
    news = sound * (FORGETTING / BATCH) * (state.ledger.rounds > 0)
    misfit = state.misfit + total(jnp.where(news > 0, news * (squares - state.misfit), 0))
    weights = state.queue.batch(state.correction).weights * (np.arange(BATCH) < state.size)
    terms = weights * ((margins.min(0) <= 0) - 1.0 * (means.min(0) <= 0))
    new = total(
        jnp.stack(
            [terms, terms**2, weights**2 * (abs(means / deviations).min(0) < 3), weights * ~sound]
        )
    )
    sums = jax.tree.map(jnp.add, state.correction, Correction(state.size, jnp.int32(BATCH), new))
    return state._replace(
        misfit=jnp.where(state.correcting, state.misfit, misfit),
        correction=either(state.correcting, sums, state.correction),
    )


def _refitted(state: Learning, key: Array) -> Learning:
    """The model, its planes and its error, after a batch."""
    calls, process, first = state.calls, state.process, state.ledger.rounds == 0
    finite = calls.sound & jnp.isfinite(calls.margins)
    units = jnp.nanmedian(jnp.where(finite & (calls.margins != 0), abs(calls.margins), np.nan), 1)
    process = process.replace(units=jnp.where(first & (units > 0), units, process.units))
    # The kernel is fitted to the first calls alone, and settles as they grow in number.
    most = min(calls.z.shape[1], MODEL_CALLS[0])
    steps = jnp.where(first, *KERNEL_STEPS) * (calls.number <= most)
    early = Calls(calls.z[:, :most], calls.margins[:, :most], calls.number)
    process, optimizer = fitted(process, state.optimizer, early, steps)
    process = conditioned(process, calls)

    def replan(number: Array, carried: tuple[Planes, Pool]) -> tuple[Planes, Pool]:
        u = _uniforms(key, number, len(calls.z), POOL)
        pool = pools.drawn(
            process, carried[0], u, jnp.sqrt(jnp.maximum(state.misfit, LEAST_MISFIT))
        )
        return pools.replanned(process, pool, carried[0], u[0, 0]), pool

    planes, pool = lax.fori_loop(0, 1 + 2 * first, replan, (state.planes, state.pool))
    error = pools.model_error(process, pool, key)
    return state._replace(
        process=process, optimizer=optimizer, planes=planes, pool=pool, error=error
    )


def _at_random(state: Learning, key: Array) -> Queue:
    """Points for the correction, from a new pool."""
    u = _uniforms(key, 0, len(state.points), POOL)
    pool = pools.drawn(state.process, state.planes, u, jnp.sqrt(jnp.maximum(state.misfit, 1)))
    # A poor model may be wrong far beyond its deviations, and wherever it fails.
    kinds = jnp.stack([jnp.sqrt(pool.doubts(1)), jnp.sqrt(pool.doubts(CAUTION)), pool.means <= 0])
    masses = dot(np.array(CORRECTION_MIX, u.dtype), normalized(kinds * pool.weights)[0])
    masses = normalized(masses + 1e-30)[0]
    # In order of the model's margin, a systematic sample is stratified by it.
    order = jnp.argsort(pool.means / pool.deviations)
    chosen = order[pools.resampled(masses[order], QUEUED, u[0, 0])]
    chosen = jax.random.permutation(key, chosen)
    return Queue(pool.z[:, chosen], pool.weights[chosen] / masses[chosen])


def _planned(state: Learning, key: Array, spare: Array, goal: Goal) -> Learning:
    """The next batch, and the account of this one."""
    ledger, value = state.ledger, state.pool.probability
    shift, corrected = state.correction.mean_and_error()
    value, error = value + shift, jnp.where(state.correcting, corrected, state.error)
    left, full = spare - ledger.spent, state.calls.number + BATCH > state.calls.z.shape[1]
    allowed = jnp.maximum(goal.atol + goal.rtol * value, MODEL_FLOOR * value)
    met = state.failed & (ledger.rounds >= LEAST_BATCHES) & (QUANTILE * error < allowed)
    # What a correction could reach with the calls that are left.
    reach = 3 * dot(state.pool.weights, state.pool.doubts(1)) * lax.rsqrt(left + 1.0)
    late, stepped = (
        left <= spare * (1 - LEARNING_SHARE),
        state.process.cannot_follow(state.calls),
    )
    poor = (late & (state.error > POOR_MODEL * value) | full) & (reach < state.error)
    poor |= stepped & (late | full)
    correcting = state.correcting | poor & (left >= 2 * BATCH) & state.failed
    queue = lax.cond(
        correcting & (state.correction.place % QUEUED == 0),
        lambda: _at_random(state, key),
        lambda: state.queue,
    )
    points = lax.cond(
        correcting,
        lambda: queue.batch(state.correction).z,
        lambda: pools.most_telling(
            state.process, state.pool, state.calls, jax.random.uniform(key, (), value.dtype)
        ),
    )
    met &= ~(state.correcting | stepped) | (state.correction.number >= 4 * BATCH)
    size = jnp.where(met | full & ~correcting, 0, jnp.minimum(left, BATCH))
    return state._replace(
        ledger=ledger.with_round(0 * value, value, error),
        correcting=correcting & ~met | state.correcting,
        points=points,
        queue=queue,
        size=size,
    )


@step()
def _learned(state: Learning, seen: Evaluated, key: Array, sizes: Array, goal: Goal) -> Learning:
    """`sizes` are the calls in all, and those before the first fit."""
    margins, used = members_of(seen.values), jnp.arange(BATCH) < state.size
    faulty, old, ledger = used & jnp.isnan(margins).any(0), state.calls, state.ledger
    faults = Faults(faulty.sum(dtype=np.int32), seen.placed.x[:, jnp.argmax(faulty)])
    state = _tested(state, margins, used & ~faulty)
    added = (
        lax.dynamic_update_slice_in_dim(whole, new, old.number, 1)
        for whole, new in ((old.z, state.points), (old.margins, margins))
    )
    calls = either(state.correcting, old, Calls._make([*added, old.number + state.size]))
    state = state._replace(
        calls=calls,
        ledger=ledger._replace(spent=ledger.spent + state.size, faults=ledger.faults.merge(faults)),
        failed=state.failed | (used & (margins.min(0) <= 0)).any(),
    )
    fit_key, plan_key = jax.random.split(jax.random.fold_in(key, state.ledger.spent))

    def onward() -> Learning:
        new = lax.cond(state.correcting, lambda: state, lambda: _refitted(state, fit_key))
        return _planned(new, plan_key, sizes[0], goal)

    def still_wide() -> Learning:
        return state._replace(points=lax.dynamic_slice_in_dim(calls.z, calls.number, BATCH, 1))

    return lax.cond(state.ledger.spent < sizes[1], still_wide, onward)


def members_of(margins: Array) -> Array:
    """Each member's margin, or if they are many just the least."""
    return margins if len(margins) <= MODELLED_MEMBERS else margins.min(0, keepdims=True)


@step(0, once=True)
def _reopened(most: int, state: Learning, key: Array, spare: Array, goal: Goal) -> Learning:
    """A finished state with room for the `most` calls, and a batch for the larger budget."""
    extra, process, calls = most - state.calls.z.shape[1], state.process, state.calls
    z, margins, duals = (
        jnp.pad(a, ((0, 0), (0, extra))) for a in (calls.z, calls.margins, process.duals)
    )
    process = process.replace(z=z, duals=duals, unmix=jnp.pad(process.unmix, (0, extra)))
    # A model that has room to learn more would outgrow its correction.
    correcting = state.correcting & (calls.number + BATCH > most)
    state = state._replace(
        process=process,
        calls=Calls(z, margins, calls.number),
        correcting=correcting,
        correction=jax.tree.map(lambda own: own * correcting, state.correction),
    )
    return _planned(state, jax.random.fold_in(key, spare), spare, goal)._replace(
        ledger=state.ledger
    )


@dataclasses.dataclass(frozen=True)
class _Batches(Learner[Learning]):
    key: Array
    sizes: np.ndarray  # see `_learned`

    def ask(self, pilot: Pilot, state: Learning) -> Evaluated:
        return pilot.evaluator.evaluate(state.points, state.size, 1)

    def tell(self, pilot: Pilot, state: Learning, answer: Evaluated) -> Learning:
        return _learned(state, answer, self.key, self.sizes, pilot.goal)


def learn(
    evaluator: Evaluator, spare: int, key: Array, goal: Goal, earlier: Learning | None
) -> Learning:
    """Spend up to `spare` calls, counting those of an `earlier` state."""
    dim, width = evaluator.dim, evaluator.objective.f.layout.width
    sizes = np.array([spare, min(_first_batches(dim, spare) * BATCH, spare)], np.int32)
    if earlier is None:
        scores: Any = np.tile(SCORES, (dim, 1)).astype(goal.rtol.dtype)
        members = width if width <= MODELLED_MEMBERS else 1
        state = _begin(members, capacity(spare), evaluator.place(scores).x, key, sizes[0])
    else:
        most, sizes[1] = max(capacity(spare), earlier.calls.z.shape[1]), 0
        state = _reopened(most, earlier, key, sizes[0], goal)
    return train(_Batches(key, sizes), Pilot(evaluator, goal), state)
