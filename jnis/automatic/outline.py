"""The one outline of every automatic function: divide the budget, learn, freeze, measure."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import modelled, run
from jnis.automatic.budget import Budget, divide
from jnis.automatic.contest import Method, beats, better, contest, picked
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate, Standing
from jnis.automatic.learners.cells import allocation, nodes
from jnis.automatic.learners.cells.learner import serve
from jnis.automatic.ledger import Goal, Ledger, spend
from jnis.automatic.measure import Learned, measure, without_unused_rounds
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import Keys, Pilot, keys_of
from jnis.automatic.proposal import AdaptedProposal
from jnis.automatic.proposals.base import Wide
from jnis.automatic.replay import Replay
from jnis.automatic.run import Run
from jnis.automatic.settings import ROWS
from jnis.core import control
from jnis.core.compiling import apart, compiled, detached, is_concrete, step
from jnis.core.inputs import is_traced
from jnis.core.pytree import Static
from jnis.core.types import Count
from jnis.distributions.box import Box
from jnis.engine.estimate import Estimate, spelled
from jnis.engine.loop import Span
from jnis.engine.options import Options, require_budget
from jnis.engine.plan import Plan
from jnis.engine.status import Status
from jnis.engine.sums import Sums
from jnis.functions.host_calls import awaited, spent_on_probes


def solve(
    method: Method,
    objective: Objective,
    proposal: AdaptedProposal | None,
    first: Estimate | None,
    options: Options,
) -> Estimate:
    """One stage of a run: learn a sampler, unless there is a `proposal`, and measure with the best.

    If the run goes on from a `first` estimate, that one's sampler competes too.
    """
    objective = objective.in_chunks(options.chunk_size)
    earlier: Run | None = None if first is None else first._run
    spent, probes = run.spent_by(first), spent_on_probes()
    if first is None:
        require_budget(options.n, 2 * method.terms.cost + probes)
    spare = options.n - spent - probes
    learns = proposal is None and (earlier is None or earlier.learns)
    # With much less than the earlier stages had, a learner could not improve on them.
    learning = learns and (2 * spare >= spent or earlier is None or earlier.sums is None)
    vetting = method.vetting(objective, spare) if first is None and proposal is not None else 0
    budget = divide(
        objective, options, spare - vetting, method.terms, learning, earlier.unit if earlier else 0
    )
    stage = 0 if earlier is None else earlier.stage + 1
    keys = keys_of(objective.dim, options.key if first is None else first._key, np.int32(stage))
    incumbent = None if first is None else _incumbent(detached(first), budget.final)

    # Under a bare `jax.grad`, only the final stage is traced.
    given = detached((objective, keys, Goal.of(options), incumbent))
    if not budget.pilot:
        learned = _given(method, budget, objective, keys, proposal, incumbent)
        if vetting:
            learned = _vetted(method, budget._replace(pilot=vetting), learned, *given[:3])
    elif is_concrete(given):
        learned = _learn(method, budget, first is not None, *given)
    else:
        learned = _traced_learn(*map(Static, (method, budget.tight(), first is not None)), *given)

    held, wanted = None if earlier is None else earlier.kept, options.keep_samples
    is_dear = held is not None or bool(objective.journals)
    fits = method.modelled and budget.final.whole and modelled.serves(objective, options, is_dear)
    fits &= first is None or held is not None
    if fits:
        options = options.replace(keep_samples=True)
    if is_concrete((objective, learned, options)) and options.mesh is None:
        estimate, sums, sampler = measure(objective, learned, budget.final, budget.cost, options)
    else:
        plan, cost = Static(budget.tight().final), Static(budget.cost)
        estimate, sums, sampler = compiled(measure)(objective, learned, plan, cost, options)
    estimate = without_unused_rounds(awaited(estimate))
    if first is not None:
        estimate = run.after(first, estimate)
        before = first.replace(samples=held[0], _places=held[1]) if fits and held else first
        if before.samples is not None and learned.span and learned.span.earlier:
            share = learned.span.earlier.size[0] / sums.size[0]
            estimate = run.with_earlier_samples(before, estimate, share)
    if fits:
        estimate = modelled.with_polynomial(estimate, objective, learned, options)
    held = detached((estimate.samples, estimate._places)) if fits else None
    estimate = estimate if wanted else estimate.replace(samples=None, _places=None)
    best, unit = learned.best._replace(sampler=sampler), budget.final.first or budget.final.size
    kept = learned._replace(best=best, replay=None, span=None, renewal=None)
    own = Run(options.n, stage, unit, learns, detached(kept), sums, kept=held)
    return run.unless_worse(estimate.replace(_run=own), first, modelled.NAME)


def _incumbent(first: Estimate, plan: Plan) -> Run | None:
    """The run of an estimate, if this `plan` can add to its sums.

    Its faults have been counted, and a sampler that was flagged loses to any other.
    """
    own: Run = first._run
    if own.learned is None or own.sums is None:
        return None
    if (own.sums.grain is not None, len(own.sums.size)) != (plan.whole, plan.replicates):
        return None
    forecast, ledger = _judged(own.learned.best.forecast, own.learned.ledger, first.status)
    learned = own.learned._replace(best=own.learned.best._replace(forecast=forecast), ledger=ledger)
    none: Any = np.zeros(len(own.sums.size), np.int32)
    faults = own.sums.faults._replace(number=none)
    return own.replace(learned=learned, sums=own.sums._replace(faults=faults))


@step(once=True)
def _judged(forecast: Forecast, ledger: Ledger, status: Array) -> tuple[Forecast, Ledger]:
    flagged = status & ~np.int32(Status.TOLERANCE_NOT_MET) != 0
    empty = Ledger.empty(len(ledger.faults.point), ledger.table.shape[1] // 2 - 1)
    spoiled = status & Status.NONFINITE != 0
    forecast = forecast.times(jnp.where(flagged, np.inf, 1).astype(forecast.gain.dtype))
    return forecast, empty._replace(spoiled=spoiled, unknown=ledger.unknown, cut_off=ledger.cut_off)


def _learn(
    method: Method,
    budget: Budget,
    resumed: bool,
    objective: Objective,
    keys: Keys,
    goal: Goal,
    earlier: Run | None,
) -> Learned:
    objective = objective.replace(domain=objective.domain.replace(scored=False))
    old = None if earlier is None else earlier.learned
    start: Count = np.int32(0)
    if earlier is not None and old is not None and earlier.sums is not None and budget.final.whole:
        # The look carries on along the plain net, from the next place at which its rows fit.
        start = picked(old.plain, -(-control.read(earlier.sums.size[0]) // budget.look), 0)
        keys, start = (
            keys._replace(plain=picked(old.plain, old.net, keys.plain)),
            start * budget.look,
        )
    pilot = Pilot(Evaluator(objective), goal, budget, keys, control.whole(start), resumed)
    if old is not None and old.in_units.value and isinstance(objective.base, Box):
        found = pilot._replace(
            evaluator=Evaluator(objective.on(objective.base.scored_like(old.base)))
        )
        ledger = old.ledger
    else:
        found, ledger = method.coordinates(pilot)
        if found is pilot:
            ledger = ledger if old is None else old.ledger
        elif old is not None:
            # In new coordinates, the earlier sampler and its net mean nothing.
            found = found._replace(keys=keys._replace(plain=keys.learned), plain_start=np.int32(0))
            earlier = old = None
    pilot, in_units = found, Static(found is not pilot)

    standing = contest(method, pilot, Standing(ledger, {} if old is None else old.memory or {}))
    assert standing.best is not None and standing.name is not None
    plain, look, replay = standing.plain_stands, standing.look, None
    if look is not None and budget.final.whole:
        replay = Replay(look.seen[1:], ROWS * pilot.plain_start, np.int32(budget.look))
    net = picked(plain, pilot.keys.plain, keys.learned)
    names = [own.name for own in method.learners if own.remembers and own.name in standing.states]
    memory = {name: standing.states[name] for name in names}
    learned = Learned(
        pilot.evaluator.objective.base, standing.best, standing.name, keys.words, net,
        standing.ledger, plain, replay, memory=memory, in_units=in_units,
    )  # fmt: skip
    return _spanned(budget, learned) if earlier is None else _beside(budget, learned, earlier)


@compiled
def _traced_learn(*given: Any) -> Learned:
    return apart(lambda: _learn(*given), given[3].on_host)


def _vetted(method: Method, budget: Budget, learned: Learned, *given: Any) -> Learned:
    """With what a short pilot shows a kept proposal to miss."""
    own: Any = detached(learned.best), learned.ledger, *given
    if is_concrete(own):
        best, ledger = _vet(method, budget, *own)
    else:
        best, ledger = _traced_vet(Static(method), Static(budget.tight()), *own)
    return learned._replace(best=best, ledger=ledger)


def _vet(
    method: Method,
    budget: Budget,
    kept: Candidate,
    ledger: Ledger,
    objective: Objective,
    *rest: Any,
) -> tuple[Candidate, Ledger]:
    objective, (keys, goal) = objective.replace(domain=objective.domain.replace(scored=False)), rest
    return method.vetted(Pilot(Evaluator(objective), goal, budget, keys), kept, ledger)


@compiled
def _traced_vet(*given: Any) -> tuple[Candidate, Ledger]:
    return apart(lambda: _vet(*given), given[4].on_host)


def _beside(budget: Budget, new: Learned, earlier: Run) -> Learned:
    """The `earlier` run goes on, unless the `new` sampler beats it from a fresh start."""
    old, sums = earlier.learned, earlier.sums
    assert old is not None and sums is not None
    carried = control.whole(ROWS * budget.cost * control.read(sums.size[0]))
    wins: Any = beats(
        new.best.forecast, old.best.forecast, new.ledger.spent, np.int32(budget.spare), carried
    )
    # The look has measured plain points anew, and if they stand it is their net that goes on.
    wins = picked(old.plain, ~new.plain, wins)
    best = better(wins, new.best, old.best)
    best = best._replace(forecast=picked(old.plain, new.best.forecast, best.forecast))
    name, net, plain = picked(wins, (new.name, new.net, new.plain), (old.name, old.net, old.plain))
    learned = new._replace(best=best, name=name, net=net, plain=plain)
    if not is_traced(wins) and wins:
        return _spanned(budget, learned)
    return _spanned(budget, learned, picked(wins, sums.emptied(), sums))


def _spanned(budget: Budget, learned: Learned, earlier: Sums | None = None) -> Learned:
    """With the part of the net that the evaluations left pay for, after any `earlier` sums."""
    if not budget.final.whole:
        return learned._replace(span=earlier and Span(0, budget.final.length, earlier))
    start = 0 if earlier is None else control.read(earlier.size[0])
    spent = control.read(learned.ledger.spent)
    if learned.replay is not None:
        spent -= ROWS * budget.look * control.read(learned.plain)
    end = budget.length_after(spent, start)
    if learned.replay is not None and earlier is not None:
        # A look that lies beyond the net's end has been paid for all the same.
        short = ROWS * end < control.read(learned.replay.first) + ROWS * budget.look
        end = picked(short, budget.length_after(control.read(learned.ledger.spent), start), end)
    return learned._replace(
        span=Span(control.whole(start), control.whole(end), earlier, learned.net)
    )


def _given(
    method: Method,
    budget: Budget,
    objective: Objective,
    keys: Keys,
    proposal: AdaptedProposal | None,
    earlier: Run | None,
) -> Learned:
    """With no pilot: an `earlier` run as it stands, a kept `proposal`, or else plain points."""
    if earlier is not None and (old := earlier.learned) is not None:
        return _spanned(budget, old._replace(key=keys.words), earlier.sums)
    base, ledger = objective.base, Ledger.empty(objective.dim, objective.layout.width)
    sampler = method.taken(Wide.of() if proposal is None else detached(proposal.choice))
    if proposal is not None and isinstance(base, Box) and isinstance(proposal.base, Box):
        base = base.scored_like(proposal.base)
    name, plain = spelled("plain" if proposal is None else "proposal"), np.bool_(proposal is None)
    learned = Learned(
        base, Candidate(sampler, Forecast.assumed()), name, keys.words, keys.plain, ledger, plain
    )
    if (held := allocation.cells_in(sampler)) is not None and serve(objective):
        # The polynomials belong to one integrand. They are made anew if the budget allows.
        steps, cost = nodes.renewal_steps(held[0])
        fits: Any = held[1] & (steps * cost <= budget.reserve)
        if is_traced(fits) or fits:
            learned = learned._replace(
                ledger=spend(ledger, steps * cost * fits), renewal=steps * fits
            )
    return _spanned(budget, learned)
