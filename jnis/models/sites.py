"""Run a NumPyro model to find its latent sites, and refuse those that cannot be taken."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef
from numpyro import handlers
from numpyro.distributions import biject_to

from jnis.core.inputs import is_traced
from jnis.core.pytree import Snapshot
from jnis.core.types import (
    Boolean,
    Real,
)
from jnis.models.data import Data
from jnis.models.priors import (
    Site,
    is_unwrapped,
    location_and_scale,
    mask_of,
    unmasked,
)

# Mass in the last tenth of the way to the end of the floats stands for more that lies beyond.
_NEAR = 0.9


class Sites(NamedTuple):
    """A model's latent sites, in its own order."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # unconstrained
    scaled: frozenset[str]  # those whose scale depends on others
    given: tuple[tuple[int, ...], ...]  # their shapes in the model
    angles: frozenset[str]  # those that `CircularReparam` has unwrapped onto the real line
    limits: tuple[tuple[float, float], ...] = ()  # beyond which floats cannot follow their maps
    plates: tuple[tuple[str, tuple[str | None, ...]], ...] = ()  # that of each axis of each site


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

    def __init__(self, model: Callable[[], object], latent: tuple[str, ...]) -> None:
        super().__init__(model)
        self.jacobians = tuple(f"_{name}_log_det" for name in latent)

    def process_message(self, site: Site) -> None:
        if site["type"] != "sample":
            return
        # `obs_mask` makes a latent site whose observed entries are unused, and have no density.
        # Here they keep their prior, unscaled, which integrates to 1.
        if is_latent(site) and site["name"].endswith("_unobserved"):
            if site["scale"] is not None:
                site["scale"] = jnp.where(mask_of(site["fn"]), site["scale"], 1)
            site["fn"] = unmasked(site["fn"])
        # A Jacobian is no part of the model, so the model's handlers must leave it alone.
        if site["name"].endswith(self.jacobians):
            site["fn"], site["scale"] = unmasked(site["fn"]), None


def bound(model: Snapshot, data: Data, latent: tuple[str, ...] = ()) -> Callable[[], object]:
    """The model with its data, and nothing left to pass. `latent` names its sites."""
    return _Corrected(data.bind(model.value), latent)


def outside_support(site: Site) -> Boolean:
    """Whether an observation lies beyond a bound that moves. NumPyro may not look."""
    if site["type"] != "sample" or not site["is_observed"] or site["fn"].support is None:
        return False
    support, outside = site["fn"].support, jnp.bool_(False)
    support = getattr(support, "base_constraint", support)
    for name, beyond in (("lower_bound", jnp.less), ("upper_bound", jnp.greater)):
        end: Any = getattr(support, name, None)
        if is_traced(end):
            outside |= beyond(site["value"], end)
    if not is_traced(outside):
        return False
    event = range(-min(site["fn"].event_dim, outside.ndim), 0)
    return (outside.any(tuple(event)) & mask_of(site["fn"])).any()


def _check_shapes(site: Site) -> None:
    """Refuse data that broadcast to a square, and a prior with fewer axes than its support."""
    family, name = site["fn"], site["name"]
    shape = jnp.shape(site["value"])
    if site["is_observed"]:
        given = shape[: len(shape) - family.event_dim]
        pairs = list(itertools.zip_longest(given[::-1], family.batch_shape[::-1], fillvalue=1))
        crossed = {a for a, b in pairs if b == 1} & {b for a, b in pairs if a == 1} - {1}
        if crossed and mask_of(family) is True:
            raise ValueError(
                f"At the site `{name}`, data of shape {given} meet a distribution of shape "
                f"{family.batch_shape}, so each datum would count {max(crossed)} times. Give both "
                "one shape, for example with `ravel`."
            )
    elif (base := getattr(family, "base_dist", None)) is not None and family.event_shape:
        own, its = (biject_to(a.support).inverse_shape(a.shape()) for a in (family, base))
        if family.shape() == base.shape() and math.prod(its) < math.prod(own):
            raise ValueError(
                f"The site `{name}` transforms a simplex or the like, but declares a support with "
                "more dimensions. Sample the base distribution, and transform its value."
            )


def _plates(site: Site) -> tuple[str | None, ...]:
    """The name of the plate on each axis of a site's value, if there is one."""
    shape, event = jnp.shape(site["value"]), getattr(site.get("fn"), "event_dim", 0)
    frames = {len(shape) - event + own.dim: own for own in site["cond_indep_stack"]}
    fitting = {
        axis: own.name for axis, own in frames.items() if axis >= 0 and shape[axis] == own.size
    }
    return tuple(map(fitting.get, range(len(shape))))


def _limits(support: Any, info: np.finfo) -> tuple[float, float]:
    """The unconstrained coordinates near which a constrained value runs into the last floats."""
    support = getattr(support, "base_constraint", support)
    low, high = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    is_simplex = type(support).__name__ == "_Simplex"
    if low is None and high is None and not is_simplex:
        return -np.inf, np.inf
    anchor: Any = high if low is None else low
    dense = is_simplex or (not is_traced(anchor) and not np.any(anchor))
    closed = is_simplex or (low is not None and high is not None)
    least, most = info.tiny if dense else info.eps, info.eps if closed else info.tiny
    return _NEAR * math.log(least), -_NEAR * math.log(most)


@functools.lru_cache(maxsize=32)
def find_sites(
    model: Snapshot, structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], dtype: np.dtype
) -> Sites:
    """Trace the model, for data of this structure and in this working precision."""
    found: dict[str, tuple[int, ...]] = {}
    located: list[str] = []
    given: list[tuple[int, ...]] = []
    angles: list[str] = []
    limits: list[tuple[float, float]] = []
    plates: list[tuple[str, tuple[str | None, ...]]] = []

    def scales(at: Array, key: Array, leaves: list[Array]) -> list[Array]:
        """The log density, and then each scale."""
        data, values = jax.tree.unflatten(structure, leaves), functools.partial(feasible, at=at)
        trace = handlers.trace(
            handlers.seed(
                handlers.substitute(bound(model, data), substitute_fn=values), jax.random.key(key)
            )
        ).get_trace()
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        for name, site in latent.items():
            found[name] = biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
            given.append(jnp.shape(site["value"]))
            limits.append(_limits(site["fn"].support, np.finfo(dtype)))
        plates.extend(
            (name, _plates(site))
            for name, site in trace.items()
            if site["type"] in ("sample", "deterministic") and site.get("cond_indep_stack")
        )
        sampled = [site for site in trace.values() if site["type"] == "sample"]
        for site in sampled:
            _check_shapes(site)
        density = sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in sampled)
        angles.extend(name for name, site in latent.items() if is_unwrapped(site, trace))
        pairs = {
            name: pair
            for name, site in latent.items()
            if (pair := location_and_scale(site)) and not site.get("_control_flow_done")
        }
        located.extend(pairs)
        return [jnp.asarray(density), *(jnp.asarray(scale) for _, scale in pairs.values())]

    traced = jax.make_jaxpr(scales)(0.0, np.uint32(0), list(shapes))
    varies = _depend_on_first_input(traced)[1:]
    if dce_jaxpr(traced.jaxpr, [True] + [False] * len(varies))[1][1]:
        raise ValueError(
            "The model's density is random: it draws from `numpyro.prng_key()`, or subsamples a "
            "plate. Make each random number a site with `numpyro.sample`, and use all of the data."
        )
    if not sum(map(math.prod, found.values())):
        raise ValueError("The model has no latent site. For a plain log density, pass `start`.")
    free, scaled = tuple(map(tuple, found.values())), itertools.compress(located, varies)
    return Sites(
        tuple(found),
        free,
        frozenset(scaled),
        tuple(given),
        frozenset(angles),
        tuple(limits),
        tuple(plates),
    )


def _depend_on_first_input(traced: ClosedJaxpr) -> list[bool]:
    """Which of a jaxpr's outputs are computed from that."""
    reached = {id(traced.jaxpr.invars[0])}
    for equation in traced.jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(output) in reached for output in traced.jaxpr.outvars]
