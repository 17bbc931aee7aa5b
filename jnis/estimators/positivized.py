"""Positivization (Owen and Zhou): a proposal each for the positive and negative parts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jnis.core.inputs import as_real, require
from jnis.core.types import DistributionLike, Key, Numbers, PyTree, Target, UserFunction
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.mixture import Mixture
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, parse_options, require_budget
from jnis.engine.plan import make_plan
from jnis.engine.precision import Audit
from jnis.engine.stage import Stage, known_means, measure
from jnis.engine.sums import Batch
from jnis.estimators.support import check_support, probe_count
from jnis.estimators.target import Problem, as_target
from jnis.functions.host_calls import spent_on_probes
from jnis.functions.integrand import Integrand


@estimator()
def positivized_sample(
    f: UserFunction,
    target: Target,
    positive: DistributionLike,
    negative: DistributionLike,
    *,
    key: Key,
    control: tuple[UserFunction, PyTree] | None = None,
    smoothing: Numbers | None = None,
    **options: Any,
) -> Estimate:
    """Estimate `E[f] = E[h] + E[(f - h)+] - E[(f - h)-]`, with half the points for each part.

    Args:
        f, target, key: as in `importance_sample`.
        positive, negative: the proposals for the two parts.
        control: `(h, E[h])`, with `h` shaped like `f`; by default `h` is 0.
        smoothing: η of the smooth split `z/2 ± sqrt(η + z²/4)`, which suits Sobol points. Neither
            part is then 0 anywhere, so both proposals must cover the target.
    """
    positive = as_distribution(positive, "positive")
    parts = positive, as_distribution(negative, "negative", positive.dim)
    if smoothing is not None:
        smoothing = as_real(smoothing, "smoothing")
        require(
            lambda s: s.ndim == 0 and s >= 0, "`smoothing` must be a number, at least 0.", smoothing
        )
    settings = parse_options(key, options | {"control": control})
    return run(_sample, positive, f, as_target(target, positive.dim), parts, smoothing, settings)


def _part(z: Array, sign: int | Array, smoothing: Array | None) -> Array:
    if smoothing is None:
        return sign * jnp.maximum(sign * z, 0)
    return z / 2 + sign * jnp.sqrt(smoothing + z**2 / 4)


def weigh_parts(
    problem: Problem,
    x: Array,
    log_proposal: Array,
    control: Integrand | None = None,
    smoothing: Array | None = None,
) -> Batch:
    """Keep the positive part of `f - control` at the first half of `x`, and then the negative."""
    batch = problem.weigh(x, log_proposal)
    z = batch.values if control is None else batch.values - control(batch.points)
    return batch._replace(
        values=_part(z, jnp.repeat(jnp.array([1.0, -1.0]), len(x) // 2), smoothing)
    )


def _sample(
    f: UserFunction,
    target: Target,
    parts: tuple[Distribution, Distribution],
    smoothing: Array | None,
    options: Options,
) -> Estimate:
    problem = Problem(f, target, parts[0].dim, options)
    layout, control, offset = problem.f.layout, None, None
    if options.control is not None:
        control = Integrand(options.control[0], options.args, problem.dim, "control")
        if control.layout.width != layout.width:
            raise ValueError("The function in `control` must return the same shapes as `f`.")
        offset = known_means(control, options.control[1])
    probes = [probe_count(problem, part, options.n) for part in parts]
    require_budget(options.n, 4 + spent_on_probes())
    plan = make_plan(options, (options.n - sum(probes) - spent_on_probes()) // 2, 2 * problem.width)

    def kernel(u: Array) -> Batch:
        x, log_proposal = map(
            jnp.concatenate, zip(*(part._held()._draw(u) for part in parts), strict=True)
        )
        return weigh_parts(problem, x, log_proposal, control, smoothing)

    stage = Stage(kernel, problem.dim, layout, Mixture(parts), cost=2, offset=offset)
    stage = stage._replace(audit=Audit.of(problem.f, parts[0]))
    estimate = measure(stage, plan, options.replace(control=None))

    def part_at(sign: int, x: Array) -> Array:
        return _part(problem.f(x) - (0 if control is None else control(x)), sign, smoothing)

    for sign, part, count in zip((1, -1), parts, probes, strict=True):
        values = jax.tree_util.Partial(part_at, sign)
        estimate = check_support(estimate, problem, part, options.key, count, values)
    return estimate
