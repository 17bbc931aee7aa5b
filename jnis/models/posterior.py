"""The posterior of a NumPyro model, or of a log density on a pytree."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.method import PosteriorMethod
from jnis.automatic.objective import Objective
from jnis.automatic.outline import solve
from jnis.distributions.box import Flat
from jnis.engine.dataframes import freeze_args
from jnis.engine.entry import estimator
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import parse_options
from jnis.inputs import as_real, is_traced, require
from jnis.pytree import Node, freeze, thaw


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
    method: PosteriorMethod
    if start is None:
        from jnis.models import numpyro_model

        method, objective = numpyro_model.prepare(model, data, f)
    else:
        method, objective = PosteriorMethod(), _of_log_density(model, data, f, start)
    estimate = solve(method, objective, proposal, settings).replace(named=True)
    if not (is_traced(estimate) or _saw_mass(estimate)):
        raise ValueError(
            "The model has no finite starting point: its log density was NaN or -inf wherever it "
            "was tried. Check the data for NaN, and for values outside the likelihood's support."
        )
    return announce(estimate)


def _saw_mass(estimate: Estimate) -> bool:
    return bool(np.any(estimate.history.ess > 0) or np.asarray(estimate.log_evidence) > -np.inf)


def unconstrained(dim: int, centre: Any = None, hints: Any = None) -> Flat:
    """A flat prior on all of `dim` axes."""
    infinite = as_real(np.full(dim, np.inf), "")
    return Flat(-infinite, infinite, centre, hints)


def unravel(x: Array, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Any:
    """A vector as a pytree with leaves of these shapes."""
    parts = jnp.split(x, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return jax.tree.unflatten(structure, list(map(jnp.reshape, parts, shapes)))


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


def _of_log_density(log_density: Any, data: Any, f: Any, start: Any) -> Objective:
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
    return Objective(*functions, unconstrained(len(centre), centre), freeze_args(data), False)
