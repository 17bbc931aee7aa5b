"""The pilots of integrals and posteriors. A method says how to divide the budget, and learns."""

import dataclasses
import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.budget import Budget, Terms, net_length
from jnis.automatic.measure import Learned
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import directions, draws, gradients, lattice, refine, rounds, search
from jnis.automatic.pilot.anneal import anneal
from jnis.automatic.pilot.ledger import Ledger, Review, spend
from jnis.automatic.pilot.rounds import Learning, Pilot, Round, Searcher
from jnis.automatic.pilot.units import with_units
from jnis.automatic.pilot.waves import FIRST, Waves
from jnis.automatic.proposals import interpolant
from jnis.automatic.proposals.base import Either, Proposal, Wide, chosen
from jnis.automatic.proposals.cells import Cells
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import is_traced
from jnis.core.numerics import total
from jnis.core.pytree import either
from jnis.core.types import (
    Boolean,
)
from jnis.engine.diagnostics import flag
from jnis.engine.plan import floor_power
from jnis.engine.status import Status
from jnis.points.designs import Sobol


@dataclasses.dataclass(frozen=True)
class Method:
    """Cells where they suit, and otherwise a search for the modes and rounds of maps."""

    terms: ClassVar[Terms] = Terms()

    def given(self, objective: Objective, proposal: Proposal, budget: Budget) -> Learned:
        """What a pilot would hand over, from an earlier proposal."""
        ledger = Ledger.empty(objective.dim, objective.layout.width)
        learned = Learned(objective.base, proposal, ledger)
        cells = proposal.first if isinstance(proposal, Either) else proposal
        if not isinstance(cells, Cells) or not refine.serve(objective):
            return learned
        # The polynomials belong to one integrand. They are made anew if the cells' share buys that.
        steps, cost = refine.renewal_steps(cells)
        short = _after_cells(budget, objective.dim)
        fits = steps * cost <= budget.spare - REPLICATES * short
        fits &= proposal.is_first if isinstance(proposal, Either) else True
        if not is_traced(fits) and not fits:
            return learned
        length = budget.final.length - (budget.final.length - short) * fits
        return learned._replace(
            ledger=spend(ledger, steps * cost * fits), length=length, renewal=steps * fits
        )

    def learn(self, pilot: Pilot) -> Learned:
        """Run the pilot."""
        with_cells = refine.suits(pilot.evaluator.objective, pilot.budget)
        pilot, ledger = in_units(pilot, not with_cells)
        objective, budget = pilot.evaluator.objective, pilot.budget
        if objective.dim >= settings.MANY_AXES and not objective.self_normalized:
            return self.by_directions(pilot, ledger)
        if not with_cells:
            return self.by_maps(pilot, ledger, np.True_)
        look = pilot.run(ledger, refine.chart(objective), budget.size)
        if objective.dim == 1:
            return by_cells(pilot, look, np.True_)
        visible, hidden = _visible(objective.dim, look.review)
        if not is_traced(visible):
            return (
                by_cells(pilot, look, visible)
                if visible
                else self.by_maps(pilot, look.ledger, hidden)
            )
        first, second = by_cells(pilot, look, visible), self.by_maps(pilot, look.ledger, hidden)
        first, second = (
            own._replace(length=own.length if own.length is not None else budget.final.length)
            for own in (first, second)
        )
        merged = either(visible, first, second._replace(proposal=first.proposal))
        return merged._replace(proposal=Either(first.proposal, second.proposal, visible))

    def by_directions(self, pilot: Pilot, ledger: Ledger) -> Learned:
        """Turn the axes if that beats plain points. An integrand that is peaked gets maps."""
        objective, looks = pilot.evaluator.objective, list[Round]()
        for _ in range(settings.PLAIN_LOOKS):
            looks.append(
                pilot.run(looks[-1].ledger if looks else ledger, Wide.of(), pilot.budget.size)
            )
        dense = objective.dim <= settings.MOST_DENSE
        state = directions.learn(pilot, looks, dense)
        learned = Learned(objective.base, Wide.of(), state.ledger)
        peaked = _peaked(state, np.int32(pilot.budget.pilot - 2 * pilot.budget.round))
        if dense and (is_traced(peaked) or peaked):
            learned = self.by_maps(pilot, state.ledger, peaked)
        turned = _turning_wins(state, learned.variance, np.int32(pilot.budget.size))
        return learned._replace(proposal=chosen(turned, state.turned, learned.proposal))

    def by_maps(self, pilot: Pilot, ledger: Ledger, wanted: Boolean) -> Learned:
        """Look with plain points, search for the modes, and fit maps."""
        evaluator, budget = pilot.evaluator, pilot.budget
        objective, proper = evaluator.objective, rounds.is_proper(evaluator)
        searcher = search.searcher(pilot, budget.pilot // 2 - budget.round, budget.reserve)
        checks = None
        if (z := objective.scores_of_draws()) is not None:
            size = min(floor_power(budget.round // 2), z.shape[1])
            checks, ledger = draws.evaluated(evaluator, z, size), spend(ledger, np.int32(size))
        state = rounds.start(objective.dim, search.most_maps(objective), ledger, wanted, FIRST)
        if objective.self_normalized:
            searcher, state = _with_substitute(pilot, searcher, state)
        state = rounds.learn(pilot, state, searcher)
        maps = rounds.final_maps(proper, state._replace(notes=None))
        allowance, variance = _allowance_and_variance(state.waves, maps.count, state.variances)
        learned = Learned(
            objective.base,
            maps,
            state.ledger,
            length=budget.length_after(control.read(state.ledger.spent)),
            needle=state.needle,
            missing=state.waves.missing,
            allowance=allowance,
            draws=checks,
            variance=variance,
        )
        if not objective.self_normalized:
            return learned
        other, taken = state.notes
        neck = state.waves.neck
        neck = control.cond(neck, lambda: _unreached(maps, state.waves, taken), lambda: neck)
        return learned._replace(
            proposal=chosen(taken, other, maps),
            neck=neck,
            status=_unbounded(maps.maps.frame, maps.weights),
            axis_misfits=state.waves.axis_misfits,
        )


@dataclasses.dataclass(frozen=True)
class ProductMethod(Method):
    """One polygon an axis, and no search."""

    terms: ClassVar[Terms] = Terms(row=settings.PRODUCT_ROW)

    def learn(self, pilot: Pilot) -> Learned:
        pilot, ledger = in_units(pilot, False)
        state = anneal(pilot, ledger)
        return Learned(
            pilot.evaluator.objective.base, state.product, state.ledger, needle=state.needle
        )


NAMED = {"auto": Method(), "product": ProductMethod()}


def as_method(name: object) -> Method:
    """The method that the option names."""
    if not isinstance(name, str) or name not in NAMED:
        known = " or ".join(f'"{own}"' for own in NAMED)
        raise ValueError(f"`method` must be {known}, got {name!r}.")
    return NAMED[name]


def in_units(pilot: Pilot, straight: bool) -> tuple[Pilot, Ledger]:
    """The pilot on a box whose infinite axes have found their units, and its first account."""
    evaluator, spent = with_units(pilot.evaluator, pilot.seeds, pilot.budget.pilot // 4, straight)
    ledger = Ledger.empty(evaluator.dim, evaluator.objective.layout.width)
    return pilot._replace(evaluator=evaluator), ledger._replace(spent=spent)


@step(0, once=True)
def _visible(dim: int, look: Review) -> tuple[Array, Array]:
    """Whether plain points see the integrand well enough for cells to find their way, or not."""
    visible = (look.share > 0) & (look.largest <= settings.CELL_PEAK[dim - 1])
    return visible, ~visible


@step(once=True)
def _peaked(state: directions.Turning, room: Array) -> Array:
    return state.poor & (state.ledger.spent <= room)


@step(once=True)
def _turning_wins(state: directions.Turning, of_maps: Array, size: Array) -> Array:
    return state.better & (state.variances[1] < of_maps * size)


def _with_substitute(
    pilot: Pilot, searcher: Searcher, state: Learning
) -> tuple[Searcher, Learning]:
    """Where maps do not suit, a large posterior gets a fit by gradients, and others a lattice."""
    dim = pilot.evaluator.dim
    if dim >= settings.LARGE:
        searcher = searcher._replace(if_stuck=functools.partial(gradients.learn, pilot), large=True)
        return searcher, state._replace(notes=gradients.blank(dim))
    notes = lattice.blank(dim, rounds.is_proper(pilot.evaluator))
    searcher = searcher._replace(if_stuck=functools.partial(lattice.tried, pilot))
    return searcher, state._replace(notes=notes)


@step(once=True)
def _allowance_and_variance(waves: Waves, count: Array, variances: Array) -> tuple[Array, Array]:
    return waves.allowance(count), variances[1]


@step(once=True)
def _unbounded(frames: Frame, weights: Array) -> Array:
    """A flag if a map is so long that rounding hides its width. An improper posterior's ridge is
    followed that far, and only looks as if it ended there."""
    ratios = jnp.sqrt(total(frames.root**2) * (frames.inverse**2).sum(-2)).max(1)
    resolved = ratios * np.finfo(ratios.dtype).eps < settings.COARSE
    return flag((weights > settings.WEIGHTY) & ~resolved, Status.HEAVY_TAIL)


@step(once=True)
def _unreached(maps: Maps, waves: Waves, replaced: Array) -> Array:
    """Whether a climb that went down a funnel ended further than the maps reach."""
    log_weight = waves.height - maps.log_prob(waves.top[:, None])[0] - waves.log_mass
    return ~replaced & ~(log_weight < settings.TOWERING)


def _after_cells(budget: Budget, dim: int) -> int:
    """A replicate's length that leaves the cells their share, and ends on a chunk."""
    plan, most = budget.final, 3 * settings.CELLS * interpolant.size(dim) // 2
    if not isinstance(plan.design, Sobol):
        return plan.length
    left = max(int(budget.spare * (1 - settings.CELL_SHARE)) + REPLICATES, budget.spare - most)
    length = min(net_length(max(left // REPLICATES, 1)), plan.length)
    return max(length // plan.size, 1) * plan.size


def by_cells(pilot: Pilot, look: Round, wanted: Boolean) -> Learned:
    """Refine cells, with a larger part of the budget than maps get."""
    budget, objective = pilot.budget, pilot.evaluator.objective
    spare, length = budget.spare, _after_cells(budget, objective.dim)
    cells, ledger, needle, pole = refine.refine(pilot, look, spare - REPLICATES * length, wanted)
    shorter = length if length < budget.final.length else None
    return Learned(objective.base, cells, ledger, needle=needle, status=pole, length=shorter)
