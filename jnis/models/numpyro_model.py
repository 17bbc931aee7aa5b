"""A NumPyro model as an objective.

A site whose scale is itself latent makes a funnel. Such a site is drawn relative to its prior and
to a normal stand-in for its data. That is the non-centred form where the prior is the narrower of
the two, the centred form where the data are, and exact for normal data.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learners.maps.framing import probes
from jnis.automatic.learners.maps.phases import capacities
from jnis.automatic.learners.maps.rounds import plain_look
from jnis.automatic.learners.maps.search import most_maps, searcher
from jnis.automatic.learners.maps.waves import FIRST, Known, Located
from jnis.automatic.ledger import Ledger, spend
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Pilot
from jnis.core.compiling import compiled, detached, step
from jnis.core.inputs import as_real, real_dtype, require
from jnis.core.pytree import Node, Snapshot, freeze, take, thaw
from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.distributions.base import Distribution
from jnis.distributions.box import Flat
from jnis.functions.unusable import NeedsNumPy
from jnis.models.coordinates import Prepared, check_size, unconstrained, unravel
from jnis.models.data import Data, split_data
from jnis.models.draws import thinned
from jnis.models.priors import Site

try:
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer.util import constrain_fn, potential_energy
except ImportError:
    raise ImportError(
        "A NumPyro model needs NumPyro: `pip install numpyro`, or install jnis's `numpyro` extra. "
        "For a plain log density, pass `start`."
    ) from None

from jnis.automatic.settings import FINALISTS
from jnis.models.priors import (
    centre_and_unit,
    location_and_scale,
    log_one_turn,
)
from jnis.models.sites import Sites, bound, feasible, find_sites, is_latent, outside_support


def _stand_in(site: Site, precision: Array, pull: Array) -> tuple[Array, Array, Array]:
    """The mean and deviation of a scaled site, given a normal for its data; and its prior scale."""
    location, scale = location_and_scale(site)  # type: ignore
    std = scale / jnp.sqrt(1 + (scale * jnp.sqrt(precision)) ** 2)
    return location + (pull - precision * location) * std**2, std, scale


def _energy(model: Callable[[], object], *given: Any) -> Array:
    """`potential_energy`, which is infinite if an observation lies outside its support."""
    recorded = handlers.trace(model)
    energy = potential_energy(recorded, *given)
    for outside in map(outside_support, recorded.trace.values()):
        energy = energy if outside is False else jnp.where(outside, np.inf, energy)
    return energy


class Model(Node, static=("sites",)):
    """The model as functions of `(x, data, hints)`.

    `hints` are the precision of the data's stand-in, and that times its mean, for each axis of x.
    """

    model: Snapshot
    sites: Sites

    def _run(
        self, evaluate: Callable[..., PyTree], x: Array, data: Data, hints: PyTree
    ) -> tuple[PyTree, dict[str, tuple[Array, Array, Array]]]:
        """`evaluate(model, (), {}, values)`, and each scaled site's value, prior and deviation."""
        names, shapes, scaled, *_ = self.sites
        structure = jax.tree.structure(list(names))
        own, precisions, pulls = (
            dict(zip(names, unravel(a, structure, shapes), strict=True)) for a in (x, *hints)
        )
        placed = {}

        def place(site: Site) -> Array | None:
            name = site.get("name")
            if name not in scaled or not is_latent(site):
                return None
            centre, std, scale = _stand_in(site, precisions[name], pulls[name])
            placed[name] = centre + std * own[name], scale, std
            return placed[name][0]

        model = handlers.substitute(bound(self.model, data, names), substitute_fn=place)
        values = {name: own[name] for name in names if name not in scaled}
        # As the outermost handler, the seed meets no site that still needs a key.
        return handlers.seed(evaluate, 0)(model, (), {}, values), placed

    def __call__(self, x: Array, data: Data, hints: PyTree) -> Array:
        """The log density of x."""
        energy, placed = self._run(_energy, x, data, hints)
        names, shapes = self.sites[:2]
        own = zip(names, unravel(x, jax.tree.structure(list(names)), shapes), strict=True)
        turns = sum(log_one_turn(value).sum() for name, value in own if name in self.sites.angles)
        return sum(jnp.log(std).sum() for *_, std in placed.values()) + turns - energy

    def values(self, x: Array, data: Data, hints: PyTree) -> dict[str, Array]:
        """Of the latent and deterministic sites."""
        values, placed = self._run(
            functools.partial(constrain_fn, return_deterministic=True), x, data, hints
        )
        return dict(values) | {name: parts[0] for name, parts in placed.items()}

    def priors(self, data: Data) -> tuple[Array, Array]:
        """The centre and the unit of each axis. A scaled site is relative to its prior already."""
        model = handlers.substitute(
            handlers.seed(bound(self.model, data), 0), substitute_fn=feasible
        )
        trace, rows = handlers.trace(model).get_trace(), []
        for name, shape in zip(*self.sites[:2], strict=True):
            plain = name in self.sites.scaled or trace[name].get("_control_flow_done")
            parts = (0.0, 1.0) if plain else centre_and_unit(trace[name])
            rows.append([jnp.broadcast_to(jnp.asarray(a, float), shape).ravel() for a in parts])
        centre, unit = map(jnp.concatenate, zip(*rows, strict=True))
        sound = jnp.isfinite(centre) & (unit > 0)
        return jnp.where(sound, centre, 0), jnp.where(sound, unit, 1)

    def coordinates(self, values: dict[str, Array], data: Data, hints: PyTree) -> Array:
        """The x at which the latent sites have these values."""
        names, shapes, scaled, *_ = self.sites
        model = handlers.substitute(handlers.seed(bound(self.model, data), 0), values)
        trace, structure = handlers.trace(model).get_trace(), jax.tree.structure(list(names))
        parts = []
        for name, *own in zip(names, *(unravel(a, structure, shapes) for a in hints), strict=True):
            if name in scaled:
                centre, std, _ = _stand_in(trace[name], *own)
                parts.append((values[name] - centre) / std)
            elif name in self.sites.angles:
                parts.append((values[name] + np.pi) % (2 * np.pi) - np.pi)
            else:
                parts.append(biject_to(trace[name]["fn"].support).inv(values[name]))
        return jnp.concatenate([jnp.ravel(part) for part in parts])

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


class _OfSites(Node):
    """A function of the sites, or the sites themselves, as a function of `(x, data, hints)`."""

    model: Model
    f: PyTree

    def __call__(self, *given: Any) -> Any:
        sites, f = self.model.values(*given), thaw(self.f)
        return sites if f is None else f(sites)


_priors = compiled(Model.priors)


@compiled
def _scores(model: Model, draws: dict[str, Array], data: Data, base: Flat) -> Array:
    return base._to_normal(jax.vmap(lambda own: model.coordinates(own, data, base.hints))(draws)).T


class ModelObjective(Objective):
    """Its functions take the hints of its domain as their last two inputs. Draws are by site."""

    model: Model
    data: Data

    def scores_of_draws(self) -> Array | None:
        assert isinstance(self.base, Flat)
        return self.draws and _scores(self.model, self.draws, self.data, self.base)

    def stuck(self, x: Array) -> Array | None:
        sites = self.model.sites
        limits = np.repeat(sites.limits, list(map(math.prod, sites.shapes)), 0).astype(x.dtype)
        if np.isinf(limits).all():
            return None
        return ((x < limits[:, :1]) | (x > limits[:, 1:])).any(0).astype(x.dtype)

    def on(self, base: Distribution) -> Self:
        assert isinstance(base, Flat) and self.log_likelihood is not None
        if base.hints is None:
            return super().on(base)
        f, log_likelihood = (
            own.replace(inputs=(*own.inputs[:-2], *base.hints))
            for own in (self.f, self.log_likelihood)
        )
        return super().on(base).replace(f=f, log_likelihood=log_likelihood)


def _stencil(located: Located) -> tuple[Array, Array]:
    """The heaviest frame's mean, and on each axis a part of its conditional deviation."""
    frame = take(located.frames, jnp.argmax(located.log_masses))
    return frame.mean, 0.3 / jnp.linalg.norm(frame.inverse, axis=0)


@step(0, once=True)
def _around(capacity: int, located: Located) -> tuple[Array, Array]:
    """A step either way along each axis, and how many points are to be evaluated for that."""
    mean, steps = _stencil(located)
    ahead = np.eye(len(mean), capacity, dtype=mean.dtype)
    z = mean[:, None] + steps[:, None] * (ahead - np.roll(ahead, len(mean), 1))
    return z, jnp.int32(probes(len(mean)).shape[1])


@compiled
def _hints(
    model: Model, data: Data, base: Flat, located: Located, gradients: Array
) -> tuple[Array, Array]:
    """From differences of the gradient along each axis."""
    mean, steps = _stencil(located)
    ahead, behind = (jnp.diagonal(gradients, offset) for offset in (0, len(mean)))
    return model.hints(
        base._from_normal(mean), data, (ahead + behind) / 2, (behind - ahead) / (2 * steps)
    )


def _with_hints(pilot: Pilot) -> tuple[Pilot, Ledger]:
    """Locate the posterior in the non-centred form, and standardize the sites by that."""
    evaluator, budget = pilot.evaluator, pilot.budget
    objective, count = evaluator.objective, probes(evaluator.dim).shape[1]
    ledger = Ledger.empty(objective.dim, objective.layout.width)
    if budget.pilot < 8 * (budget.round + count):
        return pilot, ledger
    assert isinstance(objective, ModelObjective)
    look = plain_look(pilot, ledger, most_maps(objective))
    search = searcher(pilot, budget.pilot // 4 - budget.round - count, budget.pilot)
    known = Known.nothing(evaluator.dim, most_maps(objective))
    located, spent, *_ = search.run(look, known, FIRST, look.ledger.spent)
    z, size = _around(capacities(evaluator.dim)[1], located)
    gradients = evaluator.slopes(z, size, FINALISTS, look.review.log_units)[1]
    hints = _hints(objective.model, objective.data, objective.base, located, gradients)
    hinted = Evaluator(objective.on(objective.base.replace(hints=hints)))
    return pilot._replace(evaluator=hinted), spend(spend(look.ledger, spent), size)


def prepare(model: Any, given: PyTree, f: UserFunction | None, draws: PyTree) -> Prepared:
    """For a model and its `(args, kwargs)`."""
    model = Snapshot(model)

    def sites_of(data: Data) -> Sites:
        leaves, structure = jax.tree.flatten(data)
        return find_sites(
            model,
            structure,
            tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves),
            real_dtype(),
        )

    try:
        sites = sites_of(data := split_data(given, traced=True))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, AttributeError) as error:
        if isinstance(error, NeedsNumPy) and not error.asked_by_user():
            raise
        # The model reads its data with NumPy or Python, so they must stay as they are.
        with jax.ensure_compile_time_eval():
            data = split_data(given, traced=False)
        sites = sites_of(data)
    zeros = as_real(np.zeros(sum(map(math.prod, sites.shapes))), "")
    check_size(len(zeros))
    own = Model(model, sites)
    centre, unit = _priors(own, detached(data))
    base = unconstrained(len(zeros), centre, (zeros, zeros)).replace(unit=unit)

    if draws is not None:
        if not isinstance(draws, Mapping):
            raise TypeError(
                "`draws` must map each site's name to its draws, as `mcmc.get_samples()` does; got "
                f"{type(draws).__name__}."
            )
        draws = thinned(dict(draws), dict(zip(sites.names, sites.given, strict=True)))
        require(
            np.isfinite,
            "`draws` lie outside the support of a site, so they are not from this model.",
            _scores(own, draws, data, base),
        )

    def traced() -> Objective:
        objective = ModelObjective.of(_OfSites(own, freeze(f)), own, base, (data, base.hints))
        return objective.replace(model=own, data=data, draws=draws)

    sizes = tuple(zip(sites.names, map(math.prod, sites.shapes), strict=True))
    return Prepared(_with_hints if sites.scaled else None, base, traced, sizes, (sites.plates, ()))
