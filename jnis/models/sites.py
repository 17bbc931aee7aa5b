"""Run a NumPyro model to find its latent sites, and refuse those that cannot be taken."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef
from numpyro import handlers
from numpyro.distributions import biject_to

from jnis.core.pytree import Snapshot
from jnis.core.types import (
    Real,
)
from jnis.models.data import Data
from jnis.models.priors import (
    Site,
    is_unwrapped,
    location_and_scale,
    unmasked,
)


class Sites(NamedTuple):
    """A model's latent sites, in its own order."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # unconstrained
    scaled: frozenset[str]  # those whose scale depends on others
    given: tuple[tuple[int, ...], ...]  # their shapes in the model
    angles: frozenset[str]  # those that `CircularReparam` has unwrapped onto the real line


def is_latent(site: Site) -> bool:
    """Whether a site is a random variable that was not observed."""
    return site["type"] == "sample" and not site["is_observed"]


def feasible(site: Site, at: Real = 0.0) -> Array | None:
    """A value for a latent site, without sampling it, which an improper prior cannot.

    All of its unconstrained coordinates are `at`.
    """
    name = site.get("name")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate `{name}` is subsampled, so the model's density is random. Remove "
            "`subsample_size`: jnis needs all of the data."
        )
    if not is_latent(site) or site["value"] is not None:
        return None
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The site `{name}` is discrete and latent. Sum it out, for example with "
            "MixtureSameFamily, or with logsumexp in numpyro.factor."
        )
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return transform(jnp.zeros(transform.inverse_shape(shape)) + at)


class _Corrected(handlers.Messenger):
    """Makes NumPyro's joint density that of the model's own variables."""

    def process_message(self, site: Site) -> None:
        if site["type"] != "sample":
            return
        # `obs_mask` makes a latent site whose observed entries are unused, and have no density.
        # Here they keep their prior, which integrates to 1.
        if is_latent(site) and site["name"].endswith("_unobserved"):
            site["fn"] = unmasked(site["fn"])
        # A Jacobian is no part of the model, so the model's handlers must leave it alone.
        if site["name"].startswith("_") and site["name"].endswith("_log_det"):
            site["fn"], site["scale"] = unmasked(site["fn"]), None


def bound(model: Snapshot, data: Data) -> Callable[[], object]:
    """The model with its data, and nothing left to pass."""
    return _Corrected(data.bind(model.value))


@functools.lru_cache(maxsize=32)
def find_sites(
    model: Snapshot, structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Sites:
    """Trace the model, for data of this structure."""
    found: dict[str, tuple[int, ...]] = {}
    located: list[str] = []
    given: list[tuple[int, ...]] = []
    angles: list[str] = []

    def scales(at: Array, leaves: list[Array]) -> list[Array]:
        data, values = jax.tree.unflatten(structure, leaves), functools.partial(feasible, at=at)
        trace = handlers.trace(
            handlers.seed(handlers.substitute(bound(model, data), substitute_fn=values), 0)
        ).get_trace()
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        for name, site in latent.items():
            found[name] = biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
            given.append(jnp.shape(site["value"]))
        angles.extend(name for name, site in latent.items() if is_unwrapped(site, trace))
        pairs = {
            name: pair
            for name, site in latent.items()
            if (pair := location_and_scale(site)) and not site.get("_control_flow_done")
        }
        located.extend(pairs)
        return [jnp.asarray(scale) for _, scale in pairs.values()]

    varies = _depend_on_first_input(jax.make_jaxpr(scales)(0.0, list(shapes)))
    if not sum(map(math.prod, found.values())):
        raise ValueError("The model has no latent site. For a plain log density, pass `start`.")
    free, scaled = tuple(map(tuple, found.values())), itertools.compress(located, varies)
    return Sites(tuple(found), free, frozenset(scaled), tuple(given), frozenset(angles))


def _depend_on_first_input(traced: ClosedJaxpr) -> list[bool]:
    """Which of a jaxpr's outputs are computed from that."""
    reached = {id(traced.jaxpr.invars[0])}
    for equation in traced.jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(output) in reached for output in traced.jaxpr.outvars]
