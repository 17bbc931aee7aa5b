"""The posterior of a NumPyro or PyMC model, or of a log density on a pytree."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jnis.automatic.objective import Objective
from jnis.core.compiling import step
from jnis.core.inputs import as_real, is_traced, require
from jnis.core.pytree import Node, freeze, thaw
from jnis.core.types import (
    DistributionLike,
    EitherArray,
    Key,
    PyTree,
    UserFunction,
)
from jnis.engine.diagnostics import flag
from jnis.engine.entry import entered, estimator
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import parse_options
from jnis.engine.status import Status
from jnis.functions.arguments import taken
from jnis.interface.stages import in_stages, sampling
from jnis.interface.table import method_for
from jnis.models import pymc_model
from jnis.models.coordinates import Prepared, check_size, unconstrained, unravel
from jnis.models.draws import thinned


@estimator()
def posterior(
    model: Any,
    *,
    key: Key,
    args: PyTree = (),
    kwargs: dict[str, Any] | None = None,
    start: PyTree = None,
    f: Callable[[PyTree], PyTree] | None = None,
    draws: PyTree = None,
    proposal: DistributionLike | None = None,
    method: str = "auto",
    resume: Estimate | None = None,
    **options: Any,
) -> Estimate:
    """Posterior means by name, and the log evidence.

    Args:
        model: a PyMC model, or a NumPyro model, which is called as `model(*args, **kwargs)`. With
            `start` it is a log density on all real numbers: `model(position, *args, **kwargs)`.
        key: a JAX key or an int.
        args, kwargs: the model's data.
        start: a pytree of numbers that gives the position's shape, and is where the search begins.
        f: a function of the sites' dict, or of the position, to average in their place.
        draws: at least 100 posterior draws by site name, or shaped like `start`, with a first axis
            for the draws or two for chains and draws. The search starts from them, and the result
            is flagged if it disagrees with them.
        proposal: an earlier `Estimate.proposal` of this model, to skip the pilot.
        method: `"auto"`, or `"product"` for one polygon an axis and no search. That is the fastest,
            and suits only a posterior with weak correlations.
        resume: an earlier result of this problem, whose run goes on. `n` counts its calls too.

    Returns:
        An `Estimate` of the mean of every latent and deterministic site, with `log_evidence` and
        `summary()`. With `keep_samples=True`, `quantile` gives credible intervals, and `resample`
        and `to_arviz` give draws.
    """
    if not (callable(model) or pymc_model.is_model(model)):
        raise TypeError(f"`model` must be a function or a PyMC model, got {type(model).__name__}.")
    if f is not None and not callable(f):
        raise TypeError(f"`f` must be a function of the sites, got {type(f).__name__}.")
    if draws is not None and (proposal is not None or method != "auto"):
        raise ValueError(
            '`draws` serve the pilot of `method="auto"`; leave out `proposal` and `method`.'
        )
    data = (args if type(args) is tuple else (args,), dict(kwargs or {}))
    if pymc_model.is_model(model):
        if any(data) or start is not None:
            raise ValueError(
                "A PyMC model holds its own data. Leave out `args`, `kwargs` and `start`."
            )
        prepared = pymc_model.prepare(model, f, draws)
    elif start is None:
        from jnis.models import numpyro_model

        prepared = numpyro_model.prepare(model, data, f, draws)
    else:
        prepared = _of_log_density(model, data, f, start, draws)
    (coordinates, base, traced, sites, axes), settings = prepared, parse_options(key, options)
    with entered(base, resume):
        objective = traced()
        chosen = method_for(objective, method)
        if coordinates is not None and method == "auto":
            chosen = dataclasses.replace(chosen, coordinates=coordinates)
        sizes = np.array([size for _, size in sites])
        objective = objective.replace(scalars=np.repeat(sizes == 1, sizes))
        estimate = in_stages(sampling(chosen, objective, proposal), objective, resume, settings)
    if not objective.f.program.is_boolean and any(objective.layout.shapes):
        estimate = estimate.replace(status=_without_fixed_zeros(estimate.status, estimate.value))
    estimate = estimate.replace(named=True, _sites=sites, _axes=axes)
    if not (is_traced(estimate) or _saw_mass(estimate)):
        raise ValueError(
            "The model has no finite starting point: its log density was NaN or -inf wherever it "
            "was tried. Check the data for NaN, and for values outside the likelihood's support."
        )
    return announce(estimate)


@step(once=True)
def _without_fixed_zeros(status: Array, value: PyTree) -> Array:
    """A site may have entries that are always 0, as a Cholesky factor or a reference level has."""
    seen = jnp.stack([(leaf != 0).any() for leaf in jax.tree.leaves(value) if leaf.size])
    return status & ~flag(seen.all(), Status.NOTHING_SEEN)


def _saw_mass(estimate: Estimate) -> bool:
    ess, log_evidence = np.asarray(estimate.history.ess), np.asarray(estimate.log_evidence)
    return bool((ess > 0).any() or log_evidence > -np.inf)


class _OfPosition(Node, static=("structure", "shapes", "takes_data")):
    """A function of a pytree, or the pytree itself, as a function of a vector."""

    function: Any
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    takes_data: bool

    def __call__(self, x: Array, args: PyTree, kwargs: PyTree) -> PyTree:
        position, function = unravel(x, self.structure, self.shapes), thaw(self.function)
        if self.takes_data:
            return function(position, *args, **kwargs)
        return position if function is None else function(position)


def _of_log_density(
    log_density: UserFunction, data: PyTree, f: UserFunction | None, start: PyTree, draws: PyTree
) -> Prepared:
    leaves, structure = jax.tree.flatten(start)
    leaves = [as_real(leaf, "start") for leaf in leaves]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("`start` must hold at least one number.")
    centre = (jnp if is_traced(leaves) else np).concatenate([leaf.ravel() for leaf in leaves])
    require(np.isfinite, "`start` holds NaN or infinity.", centre)
    wrap = functools.partial(
        _OfPosition, structure=structure, shapes=tuple(a.shape for a in leaves)
    )
    functions = wrap(freeze(f), takes_data=False), wrap(freeze(log_density), takes_data=True)
    check_size(len(centre))
    base = unconstrained(len(centre), centre)
    names = [_name(path) for path, _ in jax.tree.leaves_with_path(start)]
    points = None if draws is None else _as_points(draws, names, leaves, structure)

    def traced() -> Objective:
        return Objective.of(*functions, base, (taken(data[0]), taken(data[1], "kwargs"))).replace(
            draws=points
        )

    sites = tuple((name, leaf.size) for name, leaf in zip(names, leaves, strict=True))
    return Prepared(None, base, traced, sites)


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "position"


def _as_points(
    draws: PyTree, names: list[str], leaves: list[EitherArray], structure: PyTreeDef
) -> EitherArray:
    """Draws shaped like the start, as `(m, d)`."""
    try:
        given = dict(zip(names, structure.flatten_up_to(draws), strict=True))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`draws` must be shaped like `start`, with {names}: {error}") from None
    kept = thinned(given, {name: leaf.shape for name, leaf in zip(names, leaves, strict=True)})
    columns = [array.reshape(len(array), -1) for array in kept.values()]
    return (jnp if is_traced(columns) else np).hstack(columns)
