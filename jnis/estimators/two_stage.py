"""The pilot stage that NIS and NSIS share: draw from the trial density, and fit a polygon."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.pytree import Static, stacked
from jnis.core.weights import joint_weights
from jnis.distributions.base import Distribution
from jnis.distributions.mixture import Mixture
from jnis.engine.estimate import Estimate
from jnis.engine.loop import Kernel
from jnis.engine.options import Options, require_budget
from jnis.engine.pilot import error_terms, review, usable, with_pilot
from jnis.engine.plan import Plan, make_plan
from jnis.engine.stage import Stage, measure
from jnis.engine.status import Status
from jnis.engine.sums import Batch
from jnis.estimators.overhang import overhang
from jnis.estimators.support import check_support, probe_count
from jnis.estimators.target import Problem
from jnis.functions.host import spent_on_probes
from jnis.points.sets import generate
from jnis.polygon import layout
from jnis.polygon.lbfp import fit_on_grid
from jnis.polygon.rules import RULES, as_widths
from jnis.polygon.tuning import FAINT, defensive_share, pilot_sample, pilot_shape, quick_width

LEAST_N = 10
_LEAST_HITS = 5
_PILOT_NUMBERS = 2**21  # the pilot is in memory at once, with each point's corners and outputs


def checked_settings(pilot_fraction: Any, bin_width: Any, dim: int) -> tuple[Static, Any]:
    """`pilot_fraction` as a static value, and `bin_width` as a rule's name or an array."""
    layout.check_dim(dim)
    if pilot_fraction is not None and not 0 < float(pilot_fraction) < 1:
        raise ValueError(f"`pilot_fraction` must lie between 0 and 1, got {pilot_fraction}.")
    fraction = None if pilot_fraction is None else float(pilot_fraction)
    return Static(fraction), as_widths(bin_width, dim, ("tuned", *RULES))


class TwoStage(NamedTuple):
    """An evaluated pilot, and the plan for the rest of the budget."""

    problem: Problem
    trial: Distribution
    pilot: Batch
    plan: Plan
    probes: int
    cost: int
    options: Options

    @classmethod
    def start(
        cls, problem: Problem, trial: Distribution, fraction: float, options: Options, cost: int = 1
    ) -> "TwoStage":
        """Run the pilot. The final stage will evaluate `f` at `cost` points per uniform."""
        require_budget(options.n, LEAST_N)
        probes = 0 if problem.distribution else probe_count(problem, trial, options.n)
        budget = options.n - probes - spent_on_probes()
        most = max(2**12, min(2**17, _PILOT_NUMBERS // (2**problem.dim + problem.f.layout.width)))
        wanted = min(max(2, round(fraction * budget)), budget - 2 * cost, most)
        plan = make_plan(options, (budget - wanted) // cost, problem.width + 2**problem.dim)
        pilot_key, key = jax.random.split(options.key)
        size = min(budget - cost * plan.total, max(most, wanted))
        u = generate(options.design, pilot_key, size, problem.dim)
        return cls(
            problem,
            trial,
            problem.draw_pilot(trial, u),
            plan,
            probes,
            cost,
            options.replace(key=key),
        )

    def learn(self, weights: Array, bin_width: Any) -> Mixture:
        """A polygon for the pilot's `weights`, over a floor of the trial density and the target."""
        floor = [self.trial, *filter(None, [self.problem.distribution])]
        supports = [part._support() for part in lax.stop_gradient(floor)]
        low, high = supports[0]
        low, high = jnp.maximum(low, supports[-1][0]), jnp.minimum(high, supports[-1][1])
        points, seen = self.pilot.points, weights.max() > 0
        low, high = (
            jnp.where(seen, end, own) for end, own in zip((low, high), supports[0], strict=True)
        )
        sample = pilot_sample(points, jnp.where(seen, weights, 1), low, high)
        shape = pilot_shape(points)
        if not isinstance(bin_width, str):
            width = lax.stop_gradient(bin_width)
        elif bin_width == "tuned":
            width = quick_width(
                sample, jnp.exp(lax.stop_gradient(floor[0]._log_prob(points))), shape
            )
        else:
            width = RULES[bin_width](sample)
        share = jnp.where(seen, defensive_share(sample), 1)
        parts = np.array([1.0] if len(floor) == 1 else [0.8, 0.2], points.dtype)
        polygon = lax.stop_gradient(fit_on_grid(sample, width, shape))
        return Mixture([polygon, *floor], jnp.append(1 - share, share * parts))

    def finish(self, kernel: Kernel, proposal: Mixture, self_normalized: bool = False) -> Estimate:
        """Run the final stage, and account for the pilot."""
        problem = self.problem
        stage = Stage(
            kernel, problem.dim, problem.f.layout, proposal, self_normalized, cost=self.cost
        )
        estimate = measure(stage, self.plan, self.options)
        estimate = check_support(estimate, problem, self.trial, self.options.key, self.probes)
        summary = review(self.pilot, self_normalized)
        terms, log_unit = error_terms(*usable(self.pilot), self_normalized)
        weights = joint_weights(terms)
        live = weights > FAINT * weights.mean()
        missed = overhang(self.pilot.points, terms, live, lax.stop_gradient(proposal))
        missed = problem.f.layout.restore(missed * jnp.exp(log_unit), is_error=True)
        estimate = estimate.replace(stderr=jax.tree.map(jnp.hypot, estimate.stderr, missed))
        estimate = estimate.flagged(live.any() & (live.sum() < _LEAST_HITS), Status.NEEDLE)
        return with_pilot(estimate, (stacked(summary),), problem.f.layout)
