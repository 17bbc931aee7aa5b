"""A PyMC model as an objective, through PyMC's own JAX back end."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.objective import Objective
from jnis.core.inputs import as_real, require
from jnis.core.types import PyTree, UserFunction
from jnis.models.coordinates import Prepared, check_size, unconstrained, unravel
from jnis.models.draws import thinned


def is_model(value: object) -> bool:
    """Whether it is one of PyMC's, told without importing that."""
    return any(kind.__module__.startswith("pymc.") for kind in type(value).__mro__) and hasattr(
        value, "value_vars"
    )


def _in_jax(inputs: list[Any], outputs: list[Any]) -> Any:
    jax.devices()  # the import below would otherwise ask XLA for a hundred CPU devices
    from pymc.sampling.jax import get_jaxified_graph

    return get_jaxified_graph(inputs=inputs, outputs=outputs)


def _as_points(model: Any, draws: PyTree) -> Array:
    """Draws by name, in the unconstrained coordinates: `(m, d)`."""
    from pytensor.graph.replace import clone_replace

    if not isinstance(draws, Mapping):
        raise TypeError(
            "`draws` must map each variable's name to its draws, as `idata.posterior` does."
        )
    sites, shapes = model.free_RVs, model.eval_rv_shapes()
    kept = thinned({own: draws[own] for own in draws}, {rv.name: shapes[rv.name] for rv in sites})
    maps = [model.rvs_to_transforms.get(rv) for rv in sites]
    free = [
        rv if own is None else own.forward(rv, *rv.owner.inputs)
        for rv, own in zip(sites, maps, strict=True)
    ]
    inputs = [rv.type() for rv in sites]
    forward = _in_jax(inputs, clone_replace(free, dict(zip(sites, inputs, strict=True))))
    points = jax.vmap(lambda *own: jnp.concatenate(list(map(jnp.ravel, forward(*own)))))(
        *kept.values()
    )
    require(
        np.isfinite,
        "`draws` lie outside the support of a variable, so they are not from this model.",
        points,
    )
    return points


def prepare(model: Any, f: UserFunction | None, draws: PyTree) -> Prepared:
    """The means are of the free variables, on their own scale, and of the deterministic ones."""
    if discrete := [model.values_to_rvs[own].name for own in model.discrete_value_vars]:
        raise ValueError(
            f"The variable `{discrete[0]}` is discrete and latent. Sum it out, for example with "
            "pm.Mixture, or with `marginalize` from pymc-extras."
        )
    if not (inputs := [model.rvs_to_values[own] for own in model.free_RVs]):
        raise ValueError("The model has no free variable.")
    named = [*model.free_RVs, *model.deterministics]
    density = _in_jax(inputs, [model.logp()])
    values = _in_jax(inputs, model.replace_rvs_by_values(named))
    first = model.initial_point(random_seed=0)
    start = [as_real(first[own.name], "the initial point") for own in inputs]
    shapes, structure = tuple(own.shape for own in start), jax.tree.structure(start)
    check_size(sum(map(math.prod, shapes)))
    base = unconstrained(sum(map(math.prod, shapes)), np.concatenate(list(map(np.ravel, start))))
    points = None if draws is None else _as_points(model, draws)

    def outputs(x: Array) -> PyTree:
        found = values(*unravel(x, structure, shapes))
        sites = {own.name: value for own, value in zip(named, found, strict=True)}
        return sites if f is None else f(sites)

    def traced() -> Objective:
        objective = Objective.of(
            outputs, lambda x: density(*unravel(x, structure, shapes))[0], base, ()
        )
        return objective.replace(draws=points)

    sizes = tuple((rv.name, math.prod(own)) for rv, own in zip(model.free_RVs, shapes, strict=True))
    dims = tuple((name, tuple(own)) for name, own in model.named_vars_to_dims.items())
    coords = tuple((name, own) for name, own in model.coords.items() if own is not None)
    return Prepared(None, base, traced, sizes, (dims, coords))
