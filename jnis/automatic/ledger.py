"""What the pilot has spent and seen, and its review of each round."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import in_use
from jnis.automatic.forecast import Forecast
from jnis.automatic.settings import ELITE, HISTORY, QUANTILE, ROWS
from jnis.core.compiling import step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import dot, log, total
from jnis.core.types import Count
from jnis.engine.options import Options
from jnis.engine.pilot import usable
from jnis.engine.sums import Batch, Faults, faulty, find_faults
from jnis.points.designs import Sobol

_TRUSTED = 50  # effective points, from which a round's own error bar is believed


class Ledger(NamedTuple):
    """The account of a pilot."""

    spent: Array
    rounds: Array
    table: Array  # (HISTORY, 2 + 2k): `spent` and the ESS after each round, its values and errors
    faults: Faults
    spoiled: Array  # whether a fault lay where there is mass
    unknown: Array  # the most mass at which any round found an event's margin to be NaN
    forecast: Forecast  # by the last rounds of the learner whose turn it is
    cut_off: Array | None = None  # which infinite axes have mass where no point can go

    @classmethod
    def empty(cls, dim: int, width: int) -> "Ledger":
        """Before any evaluation."""
        zero, table = np.int32(0), np.zeros((HISTORY, 2 + 2 * width), real_dtype())
        faults = Faults._make([zero, np.zeros(dim, real_dtype())])
        rest = table[0, 0], Forecast.assumed(), None
        return cls._make([zero, zero, table, faults, np.False_, *rest])

    def with_round(self, ess: Array, value: Array, stderr: Array) -> "Ledger":
        """With a row for the round that has brought the evaluations to `spent`."""
        row = jnp.hstack([self.spent.astype(ess.dtype), ess, value, stderr])
        table = self.table.at[jnp.minimum(self.rounds, HISTORY - 1)].set(row)
        return self._replace(table=table, rounds=self.rounds + 1)

    def with_faults(self, batch: Batch, count: Count) -> "Ledger":
        """Those of a batch from `count` uniforms."""
        new = self._replace(faults=self.faults.merge(find_faults(batch)))
        if batch.unknown is None:
            return new
        return new._replace(unknown=jnp.maximum(self.unknown, total(batch.unknown) / count))


@step(once=True)
def spend(ledger: Ledger, count: Count) -> Ledger:
    """With evaluations that are no part of a round."""
    return ledger._replace(spent=ledger.spent + jnp.asarray(count, np.int32))


class Review(NamedTuple):
    """What a round showed of its proposal."""

    log_weights: Array  # of the density that the proposal should approach
    share: Array  # of its points that are effective
    largest: Array  # the share of the largest term
    met: Array  # whether measuring now would meet the tolerance sooner than learning more
    log_units: Array  # the size of each output


class Goal(NamedTuple):
    """The tolerance, as the pilot needs it."""

    rtol: Array
    atol: Array
    even: Array  # whether the final stage's points are as even as the pilot's

    @classmethod
    def of(cls, options: Options) -> "Goal":
        """With no tolerance, it is never met."""
        tolerance = options.tolerance or (np.asarray(-1, real_dtype()),) * 2
        return cls._make([*tolerance, np.bool_(isinstance(options.design, Sobol))])


@step(0)
def review(
    normalized: bool, ledger: Ledger, batch: Batch, control: Array, size: Count, goal: Goal
) -> tuple[Ledger, Review]:
    """Judge the estimator that the final stage would use, and enter the round."""
    values, log_weights = usable(batch)
    (width, capacity), count = values.shape, ROWS * size
    if normalized:
        weights = jnp.exp(log_weights - jnp.maximum(log_weights.max(), np.finfo(values.dtype).min))
        value = dot(values, weights) / jnp.maximum(total(weights), 1)
        values = jnp.vstack([values - value[:, None], jnp.ones_like(weights)])
    logs = log(abs(values)) + log_weights
    tops = jnp.maximum(logs.max(1), np.finfo(logs.dtype).min)
    sizes = jnp.exp(logs - tops[:, None])
    control = jnp.where(in_use(size, capacity, ROWS), jnp.atleast_2d(control)[0], 0)
    terms = jnp.vstack([jnp.sign(values) * sizes, control])
    by_row = np.repeat(np.eye(ROWS, dtype=terms.dtype), capacity // ROWS, 0)
    sums = dot(jnp.stack([terms, abs(terms), terms**2, terms * control]), by_row)
    mean, scale, square, cross = total(sums) / count
    slopes = cross / (square[-1] + 1e-9)
    means, left = sums[0] - slopes[:, None] * sums[0, -1], (square - mean**2 - slopes * cross)[:-1]
    mean, scale, square = mean[:-1], jnp.maximum(scale[:-1], 1 / count), square[:-1]
    between = (means[:-1] / size).var(1, ddof=1)
    scatter = jnp.where(goal.even, between * size, square - mean**2)

    units = jnp.exp(tops - (tops[-1] + jnp.log(scale[-1]) if normalized else 0))[:width]
    value = value if normalized else mean * units
    stderr = jnp.sqrt(scatter[:width] / count) * units
    shares = jnp.where(square > 0, scale**2 / square, 0)
    share = (
        shares[-1]
        if normalized
        else jnp.where(shares.max() > 0, jnp.where(shares > 0, shares, 1).min(), 0)
    )
    spent, allowed = ledger.spent + count, jnp.maximum(goal.atol + goal.rtol * abs(value), 0)
    met = (count * (QUANTILE * stderr / allowed) ** 2 <= 2 * spent).all() & (
        share * count > _TRUSTED
    )

    log_units = tops + jnp.log(scale)
    relative = total((sizes[:width] / scale[:width, None]) ** 2, 0)
    if normalized:
        # The posterior, raised where an output is many deviations from its mean.
        far = jnp.minimum(relative / width * (scale[-1] / sizes[-1]) ** 2 / 8**2, 1e9)
        aim = log_weights + jnp.where(
            (share * count > _TRUSTED) & (far > 0), log(1 + far**2) / 4, 0
        )
    elif width == 1:
        aim = logs[0]
    else:
        # The one proposal that serves all outputs best (Tanadkithirun, Theorem 4.6).
        own = jnp.where(logs > -np.inf, logs - log_units[:, None], -np.inf)
        top = jnp.maximum(own.max(0), np.finfo(logs.dtype).min)
        aim = top + log(total(jnp.exp(2 * (own - top)), 0)) / 2

    # Until the proposal is near a posterior's mass, no fault can be told to matter.
    spoiled = faulty(batch).any()
    spoiled &= (share > ELITE) & (ledger.rounds > 0) if normalized else True
    ledger = ledger.with_faults(batch, count)._replace(
        spent=spent, spoiled=ledger.spoiled | spoiled
    )
    ledger = ledger.with_round(share * count, value, stderr)
    log_units = jnp.where(square > 0, log_units, 0)
    variances = jnp.append(
        dot(jnp.stack([abs(left), between]), scale**-2) / len(scale), 1 / share - 1
    )
    log_mass = log_units[-1] if normalized else log_units.mean()
    forecast = Forecast.of_round(
        variances, jnp.astype(size, share.dtype), share * count, log_mass, met
    )
    ledger = ledger._replace(forecast=forecast.after(ledger.forecast))
    return ledger, Review(aim, share, 1 / (count * scale.min()), met, log_units[:width])
