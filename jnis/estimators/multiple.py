"""Mixture and multiple importance sampling (Owen and Zhou)."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import as_real, require
from jnis.core.pytree import Static
from jnis.core.types import (
    DistributionLike,
    Key,
    Numbers,
    Target,
    UserFunction,
)
from jnis.distributions.mixture import Mixture, as_components, as_shares, pick, select
from jnis.engine.entry import estimator, run
from jnis.engine.estimate import Estimate
from jnis.engine.options import Options, SharedOptions, parse_options, require_budget
from jnis.engine.plan import make_plan
from jnis.engine.precision import Audit
from jnis.engine.stage import Stage, measure
from jnis.engine.sums import Batch
from jnis.estimators.support import check_support, probe_count
from jnis.estimators.target import Problem, as_target
from jnis.functions.host_calls import spent_on_probes
from jnis.points.designs import Random

# Each maps log(α_j q_j / the largest of them) to the log of component j's unnormalized claim.
HEURISTICS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "balance": lambda below, exponent, cutoff: below,
    "power": lambda below, exponent, cutoff: exponent * below,
    "cutoff": lambda below, exponent, cutoff: jnp.where(below >= jnp.log(cutoff), below, -jnp.inf),
    "maximum": lambda below, exponent, cutoff: jnp.where(below >= 0, 0.0, -jnp.inf),
}


@estimator()
def multiple_importance_sample(
    f: UserFunction,
    target: Target,
    proposals: Sequence[DistributionLike],
    *,
    key: Key,
    shares: Numbers | None = None,
    heuristic: str = "balance",
    control_variates: bool = True,
    exponent: float = 2.0,
    cutoff: float = 0.1,
    self_normalize: bool = False,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """Estimate `E[f(X)]` from fixed shares of draws from several proposals.

    List the target among the proposals for a defensive mixture. With the balance heuristic and
    control variates, the variance is at most `min_j σ_j² / shares[j]`.

    Args:
        f, target, key, self_normalize: as in `importance_sample`.
        proposals: distributions that together cover `f p`.
        shares: each proposal's share of the points, scaled to sum to 1; equal by default.
        heuristic: how the proposals divide a point: `"balance"`, `"power"` (with `exponent`),
            `"cutoff"` (balance among those within `cutoff` of the largest) or `"maximum"`.
        control_variates: regress on the proposals' densities, whose integrals are known.
    """
    components = as_components(proposals, "proposals")
    mixture = Mixture(components, as_shares(shares, len(components), "shares"))
    if heuristic not in HEURISTICS:
        raise ValueError(f"`heuristic` must be one of {', '.join(HEURISTICS)}; got {heuristic!r}.")
    constants = as_real(exponent, "exponent"), as_real(cutoff, "cutoff")
    require(lambda e: e > 0, "`exponent` must be positive.", constants[0])
    require(lambda c: 0 <= c <= 1, "`cutoff` must lie between 0 and 1.", constants[1])
    switches = Static((heuristic, bool(control_variates), bool(self_normalize)))
    target = as_target(target, mixture.dim)
    return run(
        _sample, mixture, f, target, mixture, switches, constants, parse_options(key, options)
    )


def _sample(
    f: UserFunction,
    target: Target,
    mixture: Mixture,
    switches: Any,
    constants: Any,
    options: Options,
) -> Estimate:
    heuristic, regress, normalize = switches
    dim, count, held = mixture.dim, len(mixture.components), mixture._held()
    problem = Problem(f, target, dim, options)
    # Even point sets divide themselves among the proposals. Independent points are dealt out in
    # order, with one more coordinate to settle those that straddle two shares.
    dealt = type(options.design) is Random

    def kernel(u: Array) -> Batch:
        if dealt:
            index, u = pick(held.weights, (u[:, -1] + np.arange(len(u))) / len(u))[0], u[:, :-1]
        else:
            index, rest = pick(held.weights, u[:, 0])
            u = u.at[:, 0].set(rest)
        x = select(index, [component._transform(u) for component in held.components])
        log_terms = held._log_terms(x)
        shared = log_terms + jnp.log(held.weights)[:, None]
        claims = HEURISTICS[heuristic](shared - shared.max(0), *lax.stop_gradient(constants))
        mine = index == np.arange(count)[:, None]
        own, log_share = (
            jnp.where(mine, a, 0).sum(0) for a in (shared, jax.nn.log_softmax(claims, 0))
        )
        batch = problem.weigh(x, own - log_share)
        if not regress:
            return batch
        ratios = jnp.exp(log_terms - held._blend(log_terms)) - 1
        return batch._replace(controls=jnp.where(held.weights[:, None] > 0, ratios, 0))

    probes = probe_count(problem, mixture, options.n)
    require_budget(options.n, 4 * count, " for this many proposals")
    budget = options.n - probes - spent_on_probes()
    plan = make_plan(
        options, budget, count * problem.width, max(8, min(32, budget // 256)) if dealt else 8
    )
    stage = Stage(
        kernel,
        dim + dealt,
        problem.f.layout,
        mixture,
        normalize,
        dim,
        count * regress,
        stratified=True,
        audit=Audit.of(problem.f, mixture),
    )
    return check_support(measure(stage, plan, options), problem, mixture, options.key, probes)
