"""What NIS and NSIS share: draw a pilot from the trial density, fit polygons, and measure.

Only the pilot and the final stage call the user's functions. The steps between are compiled once
for a pilot's size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.compiling import compiled, step
from jnis.core.pytree import Static, stacked, take
from jnis.core.types import (
    EitherArray,
    Numbers,
    Target,
    UserFunction,
)
from jnis.core.weights import joint_weights
from jnis.distributions.base import Distribution
from jnis.distributions.mixture import Mixture
from jnis.engine.entry import entered
from jnis.engine.estimate import Estimate, Tolerance, announce
from jnis.engine.options import Options, require_budget
from jnis.engine.pilot import error_terms, review, usable, with_pilot
from jnis.engine.plan import Plan, make_plan
from jnis.engine.precision import Audit
from jnis.engine.stage import Sampled, Stage, run_stage
from jnis.engine.status import Status
from jnis.engine.sums import Batch
from jnis.estimators.overhang import overhang
from jnis.estimators.positivized import weigh_parts
from jnis.estimators.support import check_support, probe_count
from jnis.estimators.target import Problem
from jnis.functions.host_calls import awaited, spent_on_probes
from jnis.functions.integrand import Layout
from jnis.points.sets import generate
from jnis.polygon import layout
from jnis.polygon.lbfp import LBFP, fit_on_grid
from jnis.polygon.rules import RULES, as_widths
from jnis.polygon.tuning import FAINT, defensive_share, pilot_sample, pilot_shape, quick_width

LEAST_N = 10
_LEAST_HITS = 5
_PILOT_NUMBERS = 2**21  # the pilot is in memory at once, with each point's corners and outputs


class Algorithm(NamedTuple):
    """What differs between the two-stage estimators."""

    # From the pilot's values and log weights to the weights `(parts, m)` of the polygons.
    aim: Callable[[Array, Array], Array]
    parts: int = 1  # two polygons stand for the positive and the negative part of `f`
    self_normalized: bool = False


class _Pilot(NamedTuple):
    batch: Batch
    trial_density: Array
    supports: Array  # (2, 2, d): the corners of the trial density's, and of the target's
    key: Array  # for the final stage
    facts: Any  # a `Static` of that stage's plan, the support's probes and the outputs' layout


def checked_settings(
    pilot_fraction: float | None, bin_width: Numbers, dim: int
) -> tuple[float | None, str | EitherArray]:
    """`pilot_fraction` as a number, and `bin_width` as a rule's name or an array."""
    layout.check_dim(dim)
    if pilot_fraction is not None and not 0 < float(pilot_fraction) < 1:
        raise ValueError(f"`pilot_fraction` must lie between 0 and 1, got {pilot_fraction}.")
    fraction = None if pilot_fraction is None else float(pilot_fraction)
    return fraction, as_widths(bin_width, dim, ("tuned", *RULES))


def run_two_stages(
    algorithm: Algorithm,
    f: UserFunction,
    target: Target,
    trial: Distribution,
    fraction: float,
    bin_width: Numbers,
    options: Options,
) -> Estimate:
    """Run a pilot on about this `fraction` of the budget, learn from it, and measure."""
    require_budget(options.n, LEAST_N)
    rule = bin_width if isinstance(bin_width, str) else None
    with entered(trial):
        pilot = _draw_pilot(f, target, trial, Static(fraction), Static(algorithm.parts), options)
        plan, probes, outputs = pilot.facts.value
        fitted = _fit(algorithm.aim, rule, pilot._replace(facts=None), None if rule else bin_width)
        options = options.replace(key=pilot.key)
        sampled = _sample(f, target, trial, fitted, Static(algorithm), Static(plan), options)
        estimate = sampled.estimate(options)
        if probes:
            estimate = _probed(estimate, f, target, trial, Static(probes), options)
        bare = estimate.replace(proposal=None, samples=None)
        found = _account(
            algorithm.self_normalized, outputs, bare, pilot, fitted[0], options.tolerance
        )
        estimate = awaited(found.replace(proposal=estimate.proposal, samples=estimate.samples))
    return announce(estimate)


def _floor(trial: Distribution, problem: Problem) -> list[Distribution]:
    return [trial, *filter(None, [problem.distribution])]


@compiled
def _draw_pilot(
    f: UserFunction,
    target: Target,
    trial: Distribution,
    fraction: float,
    cost: int,
    options: Options,
) -> _Pilot:
    """The final stage will evaluate `f` at `cost` points for each uniform."""
    problem = Problem(f, target, trial.dim, options)
    probes = 0 if problem.distribution else probe_count(problem, trial, options.n)
    budget = options.n - probes - spent_on_probes()
    most = max(2**12, min(2**17, _PILOT_NUMBERS // (2**problem.dim + problem.f.layout.width)))
    wanted = min(max(2, round(fraction * budget)), budget - 2 * cost, most)
    plan = make_plan(options, (budget - wanted) // cost, problem.width + 2**problem.dim)
    pilot_key, key = jax.random.split(options.key)
    size = min(budget - cost * plan.total, max(most, wanted))
    batch = problem.draw_pilot(trial, generate(options.design, pilot_key, size, problem.dim))
    floor = lax.stop_gradient(_floor(trial, problem))
    supports = jnp.array([floor[0]._support(), floor[-1]._support()], batch.points.dtype)
    density = jnp.exp(floor[0]._log_prob(batch.points))
    return _Pilot(batch, density, supports, key, Static((plan, probes, problem.f.layout)))


@step(0, 1)
def _fit(
    aim: Callable[[Array, Array], Array], rule: str | None, pilot: _Pilot, width: Any
) -> tuple[LBFP, Array]:
    """A stack of polygons, and the share that each leaves to its floor."""
    points, (own, other) = pilot.batch.points, pilot.supports
    common, shape = (
        jnp.stack([jnp.maximum(own[0], other[0]), jnp.minimum(own[1], other[1])]),
        pilot_shape(points),
    )

    def fit(weights: Array) -> tuple[LBFP, Array]:
        seen = weights.max() > 0
        sample = pilot_sample(points, jnp.where(seen, weights, 1), *jnp.where(seen, common, own))
        if rule == "tuned":
            chosen = quick_width(sample, pilot.trial_density, shape)
        else:
            chosen = width if rule is None else RULES[rule](sample)
        return fit_on_grid(sample, lax.stop_gradient(chosen), shape), jnp.where(
            seen, defensive_share(sample), 1
        )

    return lax.stop_gradient(lax.map(fit, aim(*usable(pilot.batch))))


@compiled
def _sample(
    f: UserFunction,
    target: Target,
    trial: Distribution,
    fitted: tuple[LBFP, Array],
    algorithm: Algorithm,
    plan: Plan,
    options: Options,
) -> Sampled:
    problem = Problem(f, target, trial.dim, options)
    floor = _floor(trial, problem)

    def floored(polygon: LBFP, share: Array) -> Mixture:
        """Over the trial density and the target."""
        parts = np.array([1.0] if len(floor) == 1 else [0.8, 0.2], share.dtype)
        return Mixture([polygon, *floor], jnp.append(1 - share, share * parts))

    parts = [floored(*take(fitted, part)) for part in range(algorithm.parts)]

    def kernel(u: Array) -> Batch:
        if len(parts) == 1:
            return problem.draw(parts[0], u)
        x, log_proposal = lax.map(lambda own: floored(*own)._held()._draw(u), fitted)
        return weigh_parts(problem, x.reshape(-1, trial.dim), log_proposal.ravel())

    proposal = parts[0] if len(parts) == 1 else Mixture(parts)
    stage = Stage(
        kernel, trial.dim, problem.f.layout, proposal, algorithm.self_normalized, cost=len(parts)
    )
    return run_stage(stage._replace(audit=Audit.of(problem.f, trial)), plan, options)


@compiled
def _probed(
    estimate: Estimate,
    f: UserFunction,
    target: Target,
    trial: Distribution,
    probes: int,
    options: Options,
) -> Estimate:
    problem = Problem(f, target, trial.dim, options)
    return check_support(estimate, problem, trial, options.key, probes)


@step(0, once=True)
def _account(
    normalized: bool,
    outputs: Layout,
    estimate: Estimate,
    pilot: _Pilot,
    polygons: LBFP,
    tolerance: Tolerance | None,
) -> Estimate:
    """`estimate` with the pilot's cost and faults, and with what lies beyond the polygons' ends."""
    batch, (lows, highs) = pilot.batch, jax.vmap(LBFP._support)(polygons)
    terms, log_unit = error_terms(*usable(batch), normalized)
    weights = joint_weights(terms)
    live = weights > FAINT * weights.mean()
    reach = pilot.supports[:, 0].min(0), pilot.supports[:, 1].max(0)
    missed = overhang(batch.points, terms, live, (lows.min(0), highs.max(0)), reach)
    missed = outputs.restore(missed * jnp.exp(log_unit), is_error=True)
    estimate = estimate.widened("unseen", missed, tolerance)
    estimate = estimate.flagged(live.any() & (live.sum() < _LEAST_HITS), Status.NEEDLE)
    return with_pilot(estimate, (stacked(review(batch, normalized)),), outputs)
