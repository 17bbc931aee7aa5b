"""The pilot of an event over many axes, where a few design points do not describe it.

Planes serve a margin with a slope, and a shared polygon any other. Both cost time linear in d.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic import settings
from jnis.automatic.pilot.ledger import Ledger
from jnis.automatic.pilot.rounds import Pilot
from jnis.automatic.proposals.base import Proposal, chosen
from jnis.automatic.settings import REPLICATES
from jnis.core.compiling import step
from jnis.core.pytree import either
from jnis.core.types import Boolean
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status
from jnis.rare import planes_fit, shared_fit
from jnis.rare.descent import length
from jnis.rare.planes_fit import PlaneFit
from jnis.rare.shared_fit import SharedFit


class Fitted(NamedTuple):
    """A proposal of points, and what its rounds showed."""

    proposal: Proposal | None
    ledger: Ledger
    scatter: Array  # the relative variance of a point's term
    status: Array
    design: tuple[Array, Array]  # as in `Learned`


@step(once=True)
def _affordable(wanted: Array, ledger: Ledger, room: Array) -> Array:
    return wanted & (ledger.spent <= room)


@step(once=True)
def _unless_served(wanted: Array, planes: PlaneFit, room: Array) -> Array:
    return wanted & ~planes.good & (planes.ledger.spent <= room)


@step(once=True)
def _concluded(planes: PlaneFit, shared: SharedFit) -> tuple[Array, Fitted]:
    planar, own = planes.scatter < shared.scatter, planes.planes
    status = flag(planar & (planes.missing > settings.WEIGHTY), Status.MORE_MODES)
    status |= flag(~planar & (shared.level > 0), Status.LEVEL_NOT_REACHED)
    nearest = jnp.argmax(own.weights)
    mean = jnp.where(shared.level > 0, np.nan, shared.moments.axes[0])
    direction, distance = either(
        planar,
        (own.directions[nearest], own.distances[nearest]),
        (mean / length(mean), length(mean)),
    )
    scatter = jnp.minimum(planes.scatter, shared.scatter)
    return planar, Fitted(None, shared.ledger, scatter, status, (direction * distance, direction))


def learn(pilot: Pilot, ledger: Ledger, wanted: Boolean, has_slope: Boolean) -> Fitted:
    """If `wanted`. Planes are tried only if the margin `has_slope`."""
    budget, dim = pilot.budget, pilot.evaluator.dim
    # Levels need more rounds than a search for design points does.
    size = max(budget.size // 2, 1)
    room = np.int32(budget.pilot - REPLICATES * size)
    planes = planes_fit.start(dim, ledger, _affordable(has_slope, ledger, room))
    planes = planes_fit.fit_planes(pilot, planes, size)
    shared = shared_fit.start(dim, planes.ledger, _unless_served(wanted, planes, room))
    shared = shared_fit.fit_shared(pilot, shared, size)
    planar, fitted = _concluded(planes, shared)
    return fitted._replace(
        proposal=chosen(
            planar, planes.planes, chosen(shared.radial_wins, shared.radial, shared.shared)
        )
    )
