"""The pilot of an event: design points, then lines, and points where lines do not serve."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.budget import Budget, Terms
from jnis.automatic.measure import Learned
from jnis.automatic.methods import Method
from jnis.automatic.objective import Objective
from jnis.automatic.pilot import rounds
from jnis.automatic.pilot.ledger import Goal, Ledger
from jnis.automatic.pilot.phases import capacities
from jnis.automatic.pilot.rounds import Learning, Pilot, Round
from jnis.automatic.pilot.waves import Located
from jnis.automatic.proposals.base import Either, Proposal, Wide, chosen
from jnis.automatic.proposals.frames import Frame
from jnis.automatic.proposals.maps import Maps
from jnis.automatic.settings import REPLICATES
from jnis.core import control
from jnis.core.compiling import step
from jnis.core.inputs import is_traced
from jnis.core.numerics import dot, total
from jnis.core.pytree import either
from jnis.engine.diagnostics import flag
from jnis.engine.plan import floor_power
from jnis.engine.status import Status
from jnis.points.designs import Sobol
from jnis.rare import many, search
from jnis.rare.crossing import Crossing
from jnis.rare.descent import length
from jnis.rare.levels import lowered
from jnis.rare.lines import COST, Lines
from jnis.rare.lines_fit import LineFit, fit_lines
from jnis.rare.radial import Radial
from jnis.rare.search import Found


class _Notes(NamedTuple):
    """What the rounds of points show besides."""

    radial: Radial  # fitted to the newest
    radial_wins: Array  # whether it would have done better there than the maps
    nearest: Array  # of the failing points, or NaN


@dataclasses.dataclass(frozen=True)
class EventMethod(Method):
    """The steps of `probability`."""

    # Kept samples and a user's controls need points that stand for themselves, and where the map
    # from scores jumps, a line is no line in the user's coordinates.
    with_lines: bool = True
    terms: ClassVar[Terms] = Terms(
        settings.EVENT_SHARE,
        first=2,
        cost=COST,
        rounds=settings.EVENT_ROUNDS,
        least=32,
        flexible=True,
    )

    def given(self, objective: Objective, proposal: Proposal, budget: Budget) -> Learned:
        crossing = (
            proposal if isinstance(proposal, Crossing) else Crossing(proposal, None, np.False_)
        )
        if not self.with_lines and crossing.lines is not None:
            crossing = Crossing(crossing, None, np.False_)
        return Learned(objective.base, crossing, Ledger.empty(objective.dim, 1))

    def learn(self, pilot: Pilot) -> Learned:
        budget, dim = pilot.budget, pilot.evaluator.dim
        if dim <= settings.MOST_DENSE:
            learned = self.by_design_points(pilot)
        else:
            has_slope = np.bool_(not pilot.evaluator.objective.on_host)
            fitted = many.learn(pilot, Ledger.empty(dim, 1), np.True_, has_slope)
            proposal = Crossing(fitted.proposal, None, np.False_)
            learned = Learned(
                None, proposal, fitted.ledger, status=fitted.status, design=fitted.design
            )
        plan, left = budget.final, budget.spare - control.read(learned.ledger.spent)
        length = left // (COST * REPLICATES * plan.size) * plan.size
        return learned._replace(length=length if isinstance(plan.design, Sobol) else None)

    def by_design_points(self, pilot: Pilot) -> Learned:
        """Lines through them, or points around them."""
        budget, dim = pilot.budget, pilot.evaluator.dim
        # A small pilot has no room for both lines and points.
        small = budget.pilot < settings.SMALL_PILOT
        look = min(floor_power(budget.pilot // (3 * REPLICATES)), budget.longest)
        found = search.locate(pilot, look, (budget.pilot - REPLICATES * look) * (2 + small) // 4)

        room = budget.pilot if small else budget.pilot * 2 // 3
        size = int(
            np.clip(
                floor_power(room // (REPLICATES * COST * settings.EVENT_ROUNDS)),
                2,
                min(budget.size, budget.longest),
            )
        )
        limits = np.array([COST * REPLICATES * size, room, budget.round, budget.pilot], np.int32)
        fit = _first_lines(found, pilot.goal, limits, np.bool_(self.with_lines))
        fit = fit_lines(pilot, fit, size, room) if self.with_lines else fit

        usable, wanted = _outlook(found, fit, np.bool_(small), np.bool_(self.with_lines))
        state = maps = fitted = None
        if dim >= settings.MANY_AXES and not small:
            wanted, unlike, has_slope = _beyond_design_points(found, wanted)
            if is_traced(unlike) or unlike:
                fitted = many.learn(pilot, fit.ledger, unlike, has_slope)
                fit = fit._replace(ledger=fitted.ledger)
        if is_traced(wanted) or wanted:
            state = _first_maps(
                rounds.start(dim, capacities(dim)[2], fit.ledger, wanted), found, limits
            )
            state = rounds.learn(pilot, state, None, _aim)
            maps = _widened(rounds.final_maps(True, state))
        learned = _concluded(found, fit, usable, state, maps)
        if fitted is not None:
            learned = _with_many(learned, fitted, fit, usable, found.incomplete, unlike)
        crossing = learned.proposal
        assert isinstance(crossing, Crossing) and crossing.points is not None
        if fitted is not None and fitted.proposal is not None:
            crossing = crossing.replace(points=chosen(unlike, fitted.proposal, crossing.points))
        if not is_traced(crossing):
            crossing = crossing.replace(**{"points" if crossing.uses_lines else "lines": None})
        return learned._replace(proposal=crossing)


@step(once=True)
def _first_lines(found: Found, goal: Goal, limits: Array, allowed: Array) -> LineFit:
    """`limits` start with the cost of a round of lines, and what they may spend in all."""
    # One flat boundary meets a loose tolerance with no fit at all.
    loose = found.sound & (found.points.used.sum() == 1) & (goal.rtol > settings.LOOSE)
    more = allowed & found.has_slope & ~loose & (found.ledger.spent + limits[0] <= limits[1])
    zero = jnp.zeros_like(goal.rtol)
    return LineFit(Lines.through(found.points), found.ledger, zero, zero, loose, more)


@step(once=True)
def _outlook(found: Found, fit: LineFit, small: Array, allowed: Array) -> tuple[Array, Array]:
    """Whether the lines can be used, and whether points could do better."""
    usable = allowed & found.has_slope & fit.safe
    return usable, ~(usable & (small | (fit.met | fit.good) & ~found.incomplete))


@step(once=True)
def _beyond_design_points(found: Found, wanted: Array) -> tuple[Array, Array, Array]:
    """Whether maps are `wanted`, or the pilot for many axes, and with that planes."""
    count = found.points.used.sum()
    unlike = wanted & ~(found.sound & ~found.incomplete & (count < settings.MANY_MODES))
    return wanted & ~unlike, unlike, unlike & ~found.no_gradient


@step(once=True)
def _with_many(
    learned: Learned,
    fitted: many.Fitted,
    fit: LineFit,
    usable: Array,
    incomplete: Array,
    ran: Array,
) -> Learned:
    """With what the pilot for many axes found, if it `ran` and has done better than the lines."""
    taken = ran & ~(usable & ~incomplete & (fit.roughness < fitted.scatter))
    crossing = learned.proposal
    assert isinstance(crossing, Crossing)
    uses_lines = jnp.where(ran, ~taken, crossing.uses_lines)
    return learned._replace(
        proposal=crossing.replace(uses_lines=uses_lines),
        status=jnp.where(ran, fitted.status * taken, learned.status),
        unseen=learned.unseen * uses_lines,
        design=either(taken, fitted.design, learned.design),
    )


@step(once=True)
def _first_maps(state: Learning, found: Found, limits: Array) -> Learning:
    """A normal at each design point, if they are sound and there is room for all."""
    points, (most, dim) = found.points, state.maps.maps.frame.mean.shape
    count = points.used.sum(dtype=np.int32)
    count *= found.sound & (count <= most)
    centres = points.directions[:most] * jnp.clip(points.distances[:most], 0, 40)[:, None]
    frames = Frame.standard(dim, most).replace(
        mean=jnp.where(np.arange(most)[:, None] < count, centres, 0)
    )
    log_masses = points.log_masses()[:most]
    state = rounds.at_modes(state, Located(frames, log_masses - log_masses.max(), count), most)
    share = jnp.where(count > 0, settings.ROUND_PLAIN, state.maps.plain_share)
    more = state.more & (state.ledger.spent + limits[2] <= limits[3])
    notes = _Notes(Radial(share, share), jnp.bool_(False), centres[0] + np.nan)
    return state._replace(maps=state.maps.replace(plain_share=share), more=more, notes=notes)


@step(once=True)
def _widened(maps: Maps) -> Maps:
    return maps.replace(floor=maps.floor * (settings.EVENT_FLOOR / settings.FLOOR))


@step()
def _aim(new: Round, state: Learning) -> tuple[Array, Array, _Notes]:
    """The points below a level of `g`."""
    margins, z = new.seen.values.min(0), new.drawn.z
    level, logs = lowered(margins, new.log_weights, state.level)
    failing = (margins <= 0) & jnp.isfinite(new.log_weights)
    radial, radial_wins = Radial.beside(new.drawn, logs)
    radii = jnp.where(failing, total(z * z, 0), np.inf)
    nearest = z[:, jnp.argmin(radii)]
    earlier = state.notes.nearest
    nearest = jnp.where(
        failing.any() & ~(dot(earlier, earlier) < dot(nearest, nearest)), nearest, earlier
    )
    return logs, level, _Notes(radial, radial_wins & (level <= 0), nearest)


@step(once=True)
def _concluded(
    found: Found, fit: LineFit, usable: Array, state: Learning | None, maps: Maps | None
) -> Learned:
    """The better of lines and points, with the flags and the design point."""
    points, nearest = found.points, jnp.argmin(found.points.distances)
    direction = points.directions[nearest]
    design = (
        jnp.where(points.used[0], direction * jnp.maximum(points.distances[nearest], 0), np.nan),
        direction,
    )
    uses_lines, status, ledger, incomplete = usable, jnp.int32(0), fit.ledger, found.incomplete
    of_points: Proposal = Wide.of()
    if state is not None and maps is not None:
        (radial, radial_wins, seen), ledger = state.notes, state.ledger
        # Lines are smooth, which makes up for their three evaluations.
        uses_lines = usable & ~(state.misfit < fit.roughness) & ~(incomplete & radial_wins)
        rounds_ran = state.ledger.rounds > fit.ledger.rounds
        status = flag(
            ~uses_lines & (state.level > 0) & (rounds_ran & state.informed | ~found.failed),
            Status.LEVEL_NOT_REACHED,
        )
        of_points = Either(radial, maps, radial_wins)
        # A proposal that looks in every direction misses no mode.
        incomplete &= uses_lines | ~radial_wins
        # With no slope to follow, the nearest failure has to stand for the design point.
        sampled = ~(points.used[0] & (points.slopes[nearest] > 0)) & ~jnp.isnan(seen[0])
        design = either(sampled, (seen, seen / length(seen)), design)
    # What checks find is rare and heavy. The error bar allows for one more such find, which weighs
    # the more, the less the boundary is like the fit.
    finds = jnp.where(fit.good, *settings.CHECK_FIND)
    unseen = finds * COST * jnp.sqrt(jnp.minimum(fit.scatter + 10 * fit.wrong, 1))
    # However flat the boundaries, a few lines pass where two of them cross.
    unseen += settings.CROSSED * COST * points.used[1]
    proposal = Crossing(of_points, fit.lines, uses_lines)
    status |= flag(incomplete, Status.MORE_MODES)
    return Learned(
        None,
        proposal,
        ledger,
        status=status,
        unseen=jnp.where(uses_lines, unseen, 0),
        design=design,
    )
