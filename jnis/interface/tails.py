"""A loss's quantiles, its shortfall, and the probabilities that it exceeds some thresholds."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.settings import MOST_DENSE
from jnis.core import doubts
from jnis.core.compiling import compiled, detached
from jnis.core.inputs import as_real, is_traced, require
from jnis.core.pytree import Static
from jnis.core.types import DistributionLike, Key, Numbers, PyTree, UserFunction
from jnis.distributions.adapters import as_distribution
from jnis.engine import ranks
from jnis.engine.derived import by_level, of_statistic
from jnis.engine.diagnostics import flag
from jnis.engine.entry import entered, estimator
from jnis.engine.estimate import Estimate
from jnis.engine.options import SharedOptions, parse_options
from jnis.engine.ranks import Levels, Ranked, Sample, Statistic
from jnis.engine.status import Status
from jnis.functions.integrand import Layout
from jnis.interface.sampled import concluded, further_function, sampled
from jnis.interface.table import method_for_tails
from jnis.tails.loss import Aims, Loss

# The run's other flags are about the mean of the loss, which is not asked for.
_KEPT_FLAGS = Status.NONFINITE | Status.PRECISION | Status.NESTED | Status.MISSED_SUPPORT


@compiled
def _statistic(
    aims: Aims, shape: tuple[int, ...], layout: Layout | None, parts: Array, run: Estimate
) -> Estimate:
    samples: Any = run.samples
    values = jax.tree.leaves(samples.values)[0].ravel()
    sample = Sample(values, jnp.where(jnp.isfinite(values), samples.weights, 0), run._places)  # type: ignore[arg-type]
    sample = sample._replace(values=jnp.where(jnp.isfinite(values), values, 0))
    ranked = Ranked.of(*sample[:2])

    def at_level(level: Levels) -> Statistic:
        own = ranks.quantile(sample, ranked, *level, False)
        if not aims.excess:
            return own
        more = ranks.shortfall(sample, ranked, level.tails, parts)
        joined = (jnp.concatenate(pair, -1) for pair in zip(own[:3], more[:3], strict=True))
        return Statistic._make([*joined, own.status | more.status])

    def shaped(rows: Array, is_error: bool) -> PyTree:
        rows = rows.reshape(*rows.shape[:-2], *shape, rows.shape[-1])
        if not aims.excess:
            return rows[..., 0]
        named = {"quantile": rows[..., 0], "shortfall": rows[..., 1]}
        return named | (
            {} if layout is None else {"parts": layout.restore(rows[..., 2:], is_error)}
        )

    if aims.thresholds is None:
        found = by_level(at_level, aims.levels)
    else:
        found = by_level(functools.partial(ranks.exceedance, sample, ranked), aims.thresholds)
    # NaN with next to no weight does no harm to a mean, but may be all of a far tail.
    status = run.status & np.int32(_KEPT_FLAGS) | flag(run.faults.number > 0, Status.NONFINITE)
    return of_statistic(run.replace(status=status), found, shaped)


def _estimate(
    loss: UserFunction,
    distribution: DistributionLike,
    aims: Aims,
    shape: tuple[int, ...],
    key: Key,
    given: tuple[Any, ...],
    options: SharedOptions,
) -> Estimate:
    parts, proposal, resume = given
    settings = parse_options(key, options, without=("control",))
    base = as_distribution(distribution, "distribution", atoms=True)
    if base.dim > MOST_DENSE and proposal is None:
        raise ValueError(
            f"jnis adapts to a loss's tails with at most {MOST_DENSE} inputs, got {base.dim:,}. "
            "Use `probability` for each threshold, or pass a `proposal`."
        )
    if is_traced(aims.levels):
        doubts.refuse_if(
            ~((aims.levels.tails > 0) & (aims.levels.tails < 1)).all(),
            ValueError("`levels` must lie between 0 and 1."),
        )
    with entered(base, resume):
        objective = Loss.of(loss, None, base, settings.args, "loss").replace(aims=detached(aims))
        if objective.layout.width != 1:
            raise ValueError(
                f"`loss` must return one real number, got shapes {objective.layout.shapes}."
            )
        # The points follow the distribution, which shows a quantile's slope best.
        scored = objective.domain.scored and objective.on_host
        objective = objective.replace(domain=objective.domain.replace(scored=scored))
        further = further_function(parts, objective, settings, "parts")
        source = sampled(method_for_tails(), objective, further, proposal, resume, settings)
    layout = further and further.layout
    statistic = functools.partial(_statistic, aims, Static(shape), layout, source.columns)
    return concluded(statistic, source._replace(aims=aims), settings)


def _at(levels: Numbers, excess: bool) -> Aims:
    own = Levels.of(levels, upper=excess)
    sides = (1, -1) if is_traced(own) else tuple(int(s) for s in (1, -1) if (own.signs == s).any())
    return Aims(own, None, (1,) if excess else sides, excess)


@estimator(without=("control",))
def quantile(
    loss: UserFunction,
    distribution: DistributionLike,
    levels: Numbers,
    *,
    key: Key,
    proposal: DistributionLike | None = None,
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The least `q` with `P(loss(X) <= q) >= level`, such as a value at risk, for each level.

    All final points are held in memory. A tolerance is tested, but does not end the run early.

    Args:
        loss: `loss(x, *args)` for one point of shape `(d,)`, giving one real number.
        distribution: of the inputs.
        levels: probabilities in either tail. The result is shaped like them.
        key: a JAX key or an int.
        proposal: an earlier `Estimate.proposal`, to skip the pilot, or any distribution.
        resume: an earlier result for this loss, whose run goes on. `n` counts its calls too.
    """
    given = None, proposal, resume
    return _estimate(loss, distribution, _at(levels, False), np.shape(levels), key, given, options)


@estimator(without=("control",))
def shortfall(
    loss: UserFunction,
    distribution: DistributionLike,
    levels: Numbers,
    *,
    key: Key,
    parts: UserFunction | None = None,
    proposal: DistributionLike | None = None,
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The expected shortfall `E[loss | loss >= quantile]`, for each level.

    Args:
        loss, distribution, levels, key, proposal, resume: as in `quantile`.
        parts: `parts(x, *args)`, such as each position's loss. It is called at the final points.

    Returns:
        An `Estimate` of `"quantile"` and `"shortfall"`, each shaped like `levels`. With `parts` it
        has their means in the same tail as `"parts"`, with the levels first. Parts that sum to the
        loss have means that sum to the shortfall.
    """
    given = parts, proposal, resume
    return _estimate(loss, distribution, _at(levels, True), np.shape(levels), key, given, options)


@estimator(without=("control",))
def exceedance(
    loss: UserFunction,
    distribution: DistributionLike,
    thresholds: Numbers,
    *,
    key: Key,
    proposal: DistributionLike | None = None,
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """`P(loss(X) > threshold)` for each of the `thresholds`, all to a like relative error.

    The result is shaped like them, and the other arguments are as in `quantile`.
    """
    own = as_real(thresholds, "thresholds")
    require(lambda t: t.size and np.isfinite(t).all(), "`thresholds` must be finite numbers.", own)
    halves = np.full(own.size, 0.5, own.dtype)
    aims = Aims(Levels._make([halves, 2 * halves]), own.ravel(), (1,))
    return _estimate(loss, distribution, aims, own.shape, key, (None, proposal, resume), options)
