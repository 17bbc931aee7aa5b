"""The posterior of a NumPyro model, or of a log density on a pytree."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.methods import Method, as_method
from jnis.automatic.objective import Objective
from jnis.automatic.outline import solve
from jnis.core.inputs import as_real, is_traced, require
from jnis.core.pytree import Node, freeze, thaw
from jnis.distributions.box import Flat
from jnis.engine.entry import entered, estimator
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import parse_options
from jnis.functions.dataframes import freeze_args
from jnis.models.coordinates import unconstrained, unravel


@estimator()
def posterior(
    model: Callable[..., Any],
    *,
    key: Any,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    start: Any = None,
    f: Callable[[Any], Any] | None = None,
    proposal: Any = None,
    method: str = "auto",
    **options: Any,
) -> Estimate:
    """Posterior means by name, and the log evidence.

    Args:
        model: a NumPyro model, called as `model(*args, **kwargs)`. With `start` it is instead a log
            density on all real numbers, called as `model(position, *args, **kwargs)`.
        key: a JAX key or an int.
        args, kwargs: the model's data.
        start: a pytree of numbers that gives the position's shape, and is where the search begins.
        f: a function of the sites' dict, or of the position, to average in their place.
        proposal: an earlier `Estimate.proposal` of this model, to skip the pilot.
        method: `"auto"`, or `"product"` for one polygon an axis and no search. That is the fastest,
            and suits only a posterior with weak correlations.

    Returns:
        An `Estimate` of the mean of every latent and deterministic site, with `log_evidence` and
        `summary()`. With `keep_samples=True`, `resample(key, n)` gives draws shaped like `value`.
    """
    if not callable(model):
        raise TypeError(f"`model` must be a function, got {type(model).__name__}.")
    if f is not None and not callable(f):
        raise TypeError(f"`f` must be a function of the sites, got {type(f).__name__}.")
    settings = parse_options(key, options)
    data = (args if type(args) is tuple else (args,), dict(kwargs or {}))
    if start is None:
        from jnis.models import numpyro_model

        automatic, base, traced = numpyro_model.prepare(model, data, f)
    else:
        automatic, (base, traced) = Method(), _of_log_density(model, data, f, start)
    with entered(base):
        estimate = solve(
            automatic if method == "auto" else as_method(method), traced(), proposal, settings
        )
    estimate = estimate.replace(named=True)
    if not (is_traced(estimate) or _saw_mass(estimate)):
        raise ValueError(
            "The model has no finite starting point: its log density was NaN or -inf wherever it "
            "was tried. Check the data for NaN, and for values outside the likelihood's support."
        )
    return announce(estimate)


def _saw_mass(estimate: Estimate) -> bool:
    return bool(np.any(estimate.history.ess > 0) or np.asarray(estimate.log_evidence) > -np.inf)


class _OfPosition(Node, static=("structure", "shapes", "takes_data")):
    """A function of a pytree, or the pytree itself, as a function of a vector."""

    function: Any
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    takes_data: bool

    def __call__(self, x: Array, args: Any, kwargs: Any) -> Any:
        position, function = unravel(x, self.structure, self.shapes), thaw(self.function)
        if self.takes_data:
            return function(position, *args, **kwargs)
        return position if function is None else function(position)


def _of_log_density(log_density: Any, data: Any, f: Any, start: Any) -> tuple[Flat, Any]:
    """The domain, and a function that traces the objective."""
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
    base = unconstrained(len(centre), centre)
    return base, functools.partial(Objective.of, *functions, base, freeze_args(data))
