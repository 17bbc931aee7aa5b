"""A sparse polynomial of the final stage's terms, as their control variate.

It makes no call. Its mean is known, so only its residual is left to the points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.measure import Learned
from jnis.automatic.objective import Objective
from jnis.chaos import inputs, regression
from jnis.chaos.basis import GRID, Variables
from jnis.chaos.regression import MOST_POINTS, Data, Model
from jnis.core.compiling import apart, detached, step
from jnis.core.inputs import real_dtype
from jnis.core.numerics import normal_score
from jnis.core.pytree import either, take
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.distributions.copula import is_marginal
from jnis.engine import scatter
from jnis.engine.diagnostics import flag
from jnis.engine.errors import combined
from jnis.engine.estimate import Estimate, Samples, Tolerance, spelled
from jnis.engine.options import Options
from jnis.engine.status import Status
from jnis.functions.integrand import Layout
from jnis.points import whole_net
from jnis.points.designs import Sobol

NAME = "polynomial"
_MOST_AXES, _MOST_OUTPUTS, _LEAST_POINTS = 64, 32, 32
_MOST_KEPT = 2**15  # the budget up to which a run whose calls are dear keeps them
# The polynomial is taken if its error bar is below this share of the points' own. A closer call
# would mostly pick the luckier error bar.
_MARGIN = 0.7
_HOPE = 10.0  # the most that further terms are expected to take off an error bar
# With this share, uneven weights no longer matter. A lucky choice of terms can fit a few outliers.
_EXPLAINED = 1e-3


def serves(objective: Objective, options: Options, is_dear: bool) -> bool:
    """Whether a fit is worth its time: for few calls, or for more that are known to be dear."""
    small = objective.dim <= _MOST_AXES and objective.layout.width <= _MOST_OUTPUTS
    few = _LEAST_POINTS <= options.n <= (_MOST_KEPT if is_dear else MOST_POINTS)
    plain = objective.continuous and not objective.self_normalized
    return small and few and plain and isinstance(options.design, Sobol)


class _Net(NamedTuple):
    """The first points of the final net, in its order."""

    x: Array
    log_weights: Array
    terms: Array  # (k, m), in units
    units: Array
    length: Array


@step(0, 1, once=True)
def _in_order(layout: Layout, most: int, samples: Samples, places: Array) -> _Net:
    length, live = places.max() + 1, samples.log_weights > -np.inf
    log_weights = samples.log_weights + jnp.log(length.astype(samples.log_weights.dtype))
    terms = jnp.where(live, jax.vmap(layout.flatten, out_axes=1)(samples.values), 0)
    terms *= jnp.exp(log_weights)
    units = jnp.maximum(abs(lax.stop_gradient(terms)).max(1), np.finfo(terms.dtype).tiny)
    slots = jnp.full(most, len(live)).at[jnp.where(live, places, most)]
    sources = slots.set(np.arange(len(live)), mode="drop")
    x, log_weights, terms = (
        own.at[..., sources].get(mode="fill", fill_value=fill)
        for own, fill in ((samples.points.T, np.nan), (log_weights, -np.inf), (terms, 0))
    )
    return _Net(x, log_weights, terms / units[:, None], units, jnp.minimum(length, most))


@step(once=True)
def _candidates(
    base: Distribution, net: _Net, scramble: Array, plain: Array, on_grid: Array | None
) -> tuple[Data, Array]:
    """A stack of regressions, and which of them are valid.

    The terms are a polynomial of the inputs times their weights, or else one of the uniforms.
    """
    u = whole_net.rows(scramble, jnp.zeros(1, np.int32), len(net.log_weights))[:, 0]
    z, bounded, ones = normal_score(u, 1 - u), inputs.bounded_axes(base), jnp.ones_like(u[0])
    found = [(Variables.of_scores(z, bounded), ones, jnp.bool_(True))]
    if type(base) is Box or (is_marginal(base) and not isinstance(base, Box)):
        x = jnp.where(jnp.isnan(net.x), base._from_normal(z.T).T, net.x)
        logs = net.log_weights + (base._log_prob(x.T) if isinstance(base, Box) else 0)
        weights, usual = jnp.exp(logs), found[0][0]
        if not base._has("jumps"):
            usual = Variables.of_scores(base._to_normal(x.T).T, bounded)
            found.append((usual, weights, ~plain))
        if on_grid is not None:
            own = inputs.of_inputs(base, on_grid, x, usual)
            found.append((own, weights, plain | (not base._has("jumps"))))
    variables, weights, valid = jax.tree.map(lambda *own: jnp.stack(own), *found)
    return Data(variables, weights, net.terms, net.length), valid


@step()
def _best(data: Data, valid: Array, errors: Array) -> tuple[Data, Model, Array]:
    """The first fit whose mean is the surest, and whether more terms might beat these `errors`."""
    models = lax.map(
        lambda own: regression.fitted(Data(own[0], own[1], data.targets, data.length), own[2]),
        (data.variables, data.weights, valid),
    )
    shares = jax.vmap(lambda own: own.shares(data.length))(models)
    variances = ((shares[:, None] * models.residuals) ** 2).sum(2)
    scores = jnp.log(variances + np.finfo(variances.dtype).tiny).sum(1)
    best = jnp.argmin(jnp.where(jnp.isfinite(models.errors).all(1), scores, np.inf))
    model, (variables, weights) = take(models, best), take((data.variables, data.weights), best)
    promising = model.is_cramped(data.length) & (variances[best] < (_HOPE * errors) ** 2).any()
    return data._replace(variables=variables, weights=weights), model, promising


@step(0, once=True)
def _in_units(layout: Layout, errors: Any, units: Array) -> Array:
    return layout.flatten(errors) / units


@step(0, once=True)
def _taken(
    layout: Layout,
    estimate: Estimate,
    net: _Net,
    model: Model,
    sloped: Array,
    missing: Array,
    tolerance: Tolerance | None,
) -> Estimate:
    """`estimate`, with the polynomial's result for each output on which that is the surer."""
    errors = model.shares(net.length) * model.residuals_of(net.terms) * model.optimism(net.length)
    contrasts = scatter.of_terms(errors, jnp.arange(errors.shape[1], dtype=np.int32) % net.length)
    value, old = layout.flatten(estimate.value), estimate.error_parts
    own = model.mean(net.terms, net.length) * net.units
    own = jnp.where(sloped, own, lax.stop_gradient(own) + (value - lax.stop_gradient(value)))
    sampling = layout.restore(combined(abs(lax.stop_gradient(contrasts))) * net.units, True)
    ratios = jax.tree.map(jnp.divide, sampling, old["sampling"])
    sound = (estimate.status & Status.NONFINITE == 0) & jnp.isfinite(model.errors).all()
    wins = jax.tree.map(lambda ratio: (ratio < _MARGIN) & sound, ratios)
    # What lies unseen in a tail is the residual's, but a mode that was missed stays missed.
    unseen = jax.tree.map(lambda a, r: a * jnp.where(missing > 0, 1, r), old["unseen"], ratios)
    parts = old | {"sampling": sampling, "unseen": unseen}
    new = layout.restore(own), parts, layout.restore(contrasts * net.units)

    def chosen(new: Any, old: Any) -> Any:
        return jax.tree.map(jnp.where, wins, new, old)

    parts = {name: chosen(parts[name], old[name]) for name in old}
    stderr = jax.tree.map(lambda *own: combined(jnp.stack(own)), *parts.values())
    ratios = jnp.concatenate([own.ravel() for own in jax.tree.leaves(ratios)])
    cleared = flag((ratios < _EXPLAINED).all() & sound, Status.FEW_WEIGHTS | Status.HEAVY_TAIL)
    status = estimate.status & ~(cleared | np.int32(Status.TOLERANCE_NOT_MET))
    value = chosen(new[0], estimate.value)
    last = jax.tree.map(
        lambda rows, own: rows.at[-1].set(own), estimate.history[1:3], (value, stderr)
    )
    estimate = estimate.replace(
        value=value,
        stderr=stderr,
        error_parts=parts,
        status=status,
        history=estimate.history._replace(value=last[0], stderr=last[1]),
        _contrasts=chosen(new[2], estimate._contrasts),
        _method=either((ratios < _MARGIN).any() & sound, spelled(NAME), estimate._method),
    )
    return estimate if tolerance is None else estimate.held_to(tolerance)


def with_polynomial(
    estimate: Estimate, objective: Objective, learned: Learned, options: Options
) -> Estimate:
    """`estimate`, which has its samples, with the polynomial as a control where that is better."""
    layout, base, on_grid = objective.layout, detached(learned.base), None
    net = _in_order(layout, regression.capacity(options.n), estimate.samples, estimate._places)
    if inputs.has_own_polynomials(base):
        grid: Any = np.tile(GRID, (base.dim, 1)).astype(real_dtype())
        on_grid = Evaluator(detached(objective.on(base))).place(grid).x
    errors = _in_units(layout, estimate.error_parts["sampling"], net.units)
    given = detached((base, net, learned.net, learned.plain, on_grid))
    found = apart(lambda: regression.in_full(*_best(*_candidates(*given), errors)))
    # Terms of an earlier stage bring no derivative, and the running sums allow for that.
    sloped = np.bool_(learned.span is None or learned.span.earlier is None)
    bare = estimate.replace(proposal=None, samples=None, _places=None)
    new = _taken(layout, bare, net, found, sloped, learned.best.findings.missing, options.tolerance)
    return new.replace(
        proposal=estimate.proposal, samples=estimate.samples, _places=estimate._places
    )
