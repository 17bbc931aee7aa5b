"""A NumPyro model as an objective.

A site whose scale is itself latent makes a funnel. Such a site is drawn relative to its prior and
to a normal stand-in for its data. That is the non-centred form where the prior is the narrower of
the two, the centred form where the data are, and exact for normal data.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.arrays import fetch, xp
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.method import PosteriorMethod, Start
from jnis.automatic.objective import Objective
from jnis.automatic.schedule import Schedule
from jnis.compiling import compiled
from jnis.engine.integrand import Integrand, Scalar
from jnis.engine.options import Options
from jnis.inputs import as_real
from jnis.models.data import Data, split_data
from jnis.models.posterior import unconstrained, unravel
from jnis.pytree import Node, freeze, take, thaw

try:
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer.util import constrain_fn, potential_energy
except ImportError:
    raise ImportError(
        "A NumPyro model needs NumPyro: `pip install numpyro`, or install jnis's `numpyro` extra. "
        "For a plain log density, pass `start`."
    ) from None

_LOCATION_SCALE = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic")


class Sites(NamedTuple):
    """A model's latent sites, in its own order."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # unconstrained
    scaled: frozenset[str]  # those whose scale depends on others


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _location_and_scale(site: dict[str, Any]) -> tuple[Array, Array] | None:
    family = site["fn"]
    while type(family).__name__ in ("Independent", "ExpandedDistribution"):
        family = family.base_dist
    return (family.loc, family.scale) if type(family).__name__ in _LOCATION_SCALE else None


def _feasible(site: dict[str, Any]) -> Any:
    """A value for a latent site, without sampling it, which an improper prior cannot."""
    name = site.get("name")
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate `{name}` is subsampled, so the model's density is random. Remove "
            "`subsample_size`: jnis needs all of the data."
        )
    if not _is_latent(site) or site["value"] is not None:
        return None
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The site `{name}` is discrete and latent. Sum it out, for example with "
            "MixtureSameFamily, or with logsumexp in numpyro.factor."
        )
    transform = biject_to(site["fn"].support)
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return transform(jnp.zeros(transform.inverse_shape(shape)))


@functools.lru_cache(maxsize=32)
def _find_sites(model: Callable[..., Any], structure: Any, shapes: Any) -> Sites:
    """Trace the model, for data of this structure."""
    found: dict[str, tuple[int, ...]] = {}
    scaled: list[str] = []

    def run(leaves: list[Array]) -> None:
        data = jax.tree.unflatten(structure, leaves)
        trace = handlers.trace(
            handlers.substitute(handlers.seed(data.bind(model), 0), substitute_fn=_feasible)
        ).get_trace()
        latent = {name: site for name, site in trace.items() if _is_latent(site)}
        for name, site in latent.items():
            found[name] = biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
        plain = [
            name
            for name, site in latent.items()
            if _location_and_scale(site) and not site.get("_control_flow_done")
        ]

        def scales(values: dict[str, Array]) -> list[Array]:
            again = handlers.trace(
                handlers.substitute(handlers.seed(data.bind(model), 0), values)
            ).get_trace()
            return [jnp.asarray(_location_and_scale(again[name])[1]) for name in plain]  # type: ignore

        values = {name: site["value"] for name, site in latent.items()}
        scaled.extend(
            name for name, varies in zip(plain, _depends(scales, values), strict=True) if varies
        )

    jax.eval_shape(run, list(shapes))
    if not sum(map(math.prod, found.values())):
        raise ValueError("The model has no latent site. For a plain log density, pass `start`.")
    return Sites(tuple(found), tuple(map(tuple, found.values())), frozenset(scaled))


def _depends(function: Callable[[Any], list[Array]], inputs: Any) -> list[bool]:
    """Which of the function's outputs are computed from its inputs."""
    steps = jax.make_jaxpr(function)(inputs)
    reached = set(map(id, steps.invars))
    for step in steps.eqns:
        if reached.intersection(map(id, step.invars)):
            reached.update(map(id, step.outvars))
    return [id(output) in reached for output in steps.outvars]


class Model(Node, static=("model", "sites")):
    """The model as functions of `(x, data, hints)`.

    `hints` are the precision of the data's stand-in, and that times its mean, for each axis of x.
    """

    model: Callable[..., Any]
    sites: Sites

    def _run(self, evaluate: Any, x: Array, data: Data, hints: Any) -> tuple[Any, dict[str, Any]]:
        """`evaluate(model, (), {}, values)`, and each scaled site's value, prior and deviation."""
        names, shapes, scaled = self.sites
        structure = jax.tree.structure(list(names))
        own, precisions, pulls = (
            dict(zip(names, unravel(a, structure, shapes), strict=True)) for a in (x, *hints)
        )
        placed = {}

        def place(site: dict[str, Any]) -> Any:
            name = site.get("name")
            if name not in scaled or not _is_latent(site):
                return None
            location, scale = _location_and_scale(site)  # type: ignore
            std = scale / jnp.hypot(1, scale * jnp.sqrt(precisions[name]))
            value = (
                location + (pulls[name] - precisions[name] * location) * std**2 + std * own[name]
            )
            placed[name] = value, scale, std
            return value

        model = handlers.substitute(handlers.seed(data.bind(self.model), 0), substitute_fn=place)
        return evaluate(
            model, (), {}, {name: own[name] for name in names if name not in scaled}
        ), placed

    def log_density(self, x: Array, data: Data, hints: Any) -> Array:
        """Of x."""
        energy, placed = self._run(potential_energy, x, data, hints)
        return sum(jnp.log(std).sum() for *_, std in placed.values()) - energy

    def values(self, x: Array, data: Data, hints: Any) -> dict[str, Array]:
        """Of the latent and deterministic sites."""
        values, placed = self._run(
            functools.partial(constrain_fn, return_deterministic=True), x, data, hints
        )
        return dict(values) | {name: parts[0] for name, parts in placed.items()}

    def hints(self, x: Array, data: Data, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
        """The stand-ins that match the non-centred form's slopes and curvatures at `x`."""
        _, placed = self._run(constrain_fn, x, data, (0 * x, 0 * x))
        rows = [
            [jnp.broadcast_to(part, shape).ravel() for part in placed.get(name, (0.0, np.inf))[:2]]
            for name, shape in zip(*self.sites[:2], strict=True)
        ]
        value, scale = map(jnp.concatenate, zip(*rows, strict=True))
        precisions = jnp.maximum(curvatures - 1, 0) / scale**2
        pulls = precisions * value + (slopes + x) / scale
        sound = jnp.isfinite(precisions + pulls) & (precisions > 0)
        return jnp.where(sound, precisions, 0), jnp.where(sound, pulls, 0)


class ModelObjective(Objective):
    """`log_likelihood` is a `Model`, and `f` a function of its sites or None."""

    def functions(self) -> tuple[Integrand, Scalar | None]:
        model, f = self.log_likelihood, thaw(self.f) or (lambda sites: sites)
        args, dim = (self.args, self.base.hints), self.base.dim  # type: ignore
        return (
            Integrand(lambda *a: f(model.values(*a)), args, dim),
            Scalar(model.log_density, args, dim, "model"),
        )


@compiled
def _hints(objective: Objective, x: Array, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
    return objective.log_likelihood.hints(x, objective.args, slopes, curvatures)


@dataclasses.dataclass(frozen=True)
class Hierarchical(PosteriorMethod):
    """Locates twice: in the non-centred form, and then with the hints that this gives."""

    def locate(
        self, evaluator: Evaluator, schedule: Schedule, options: Options, spent: Any = 0
    ) -> Start:
        if schedule.pilot < 8 * (schedule.look + evaluator.dim):
            return super().locate(evaluator, schedule, options)
        first = super().locate(evaluator, schedule._replace(pilot=schedule.pilot // 3), options)
        objective = evaluator.objective
        frame = take(first.located.frames, xp.argmax(first.located.log_masses))
        # Differences of the gradient along each axis, over a part of its conditional deviation.
        dim, steps = evaluator.dim, 0.3 / xp.linalg.norm(frame.inverse, axis=0)
        z = frame.mean[:, None] + xp.concatenate([xp.diag(steps), -xp.diag(steps)], 1)
        gradients = evaluator.slopes(z, xp.zeros(evaluator.facts.layout.width))[1]
        ahead, behind = xp.diagonal(gradients), xp.diagonal(gradients, dim)
        hints = fetch(
            _hints(objective, frame.mean, (ahead + behind) / 2, (behind - ahead) / (2 * steps))
        )
        evaluator = Evaluator(
            objective.replace(base=objective.base.replace(hints=hints)), evaluator.facts
        )
        return super().locate(
            evaluator,
            schedule._replace(pilot=schedule.pilot * 2 // 3),
            options,
            first.pilot.spent + 2 * dim,
        )


def prepare(model: Any, given: Any, f: Any) -> tuple[PosteriorMethod, Objective]:
    """The method and objective for a model and its `(args, kwargs)`."""

    def sites_of(data: Data) -> Sites:
        leaves, structure = jax.tree.flatten(data)
        return _find_sites(
            model,
            structure,
            tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves),
        )

    try:
        sites = sites_of(data := split_data(given, traced=True))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, AttributeError):
        # The model reads its data with NumPy or Python, so they must stay as they are.
        with jax.ensure_compile_time_eval():
            data = split_data(given, traced=False)
        sites = sites_of(data)
    zeros = as_real(np.zeros(sum(map(math.prod, sites.shapes))), "")
    base = unconstrained(len(zeros), hints=(zeros, zeros))
    objective = ModelObjective(freeze(f), Model(model, sites), base, data, False)
    return Hierarchical() if sites.scaled else PosteriorMethod(), objective
