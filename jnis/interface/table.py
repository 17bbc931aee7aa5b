"""Which learners can serve a problem, cheapest first."""

from typing import Any

from jnis.automatic.budget import Terms
from jnis.automatic.contest import Method
from jnis.automatic.learner import Learner
from jnis.automatic.learners.cells.learner import CellsLearner, serve
from jnis.automatic.learners.maps.learner import MapsLearner
from jnis.automatic.learners.plain import Plain
from jnis.automatic.learners.product import ProductLearner
from jnis.automatic.learners.turned import TurnedLearner
from jnis.automatic.objective import Objective
from jnis.automatic.settings import DIRECTIONS, MANY_AXES, MOST_DENSE
from jnis.automatic.units import in_straight_units, in_units
from jnis.engine.options import Options
from jnis.rare.learners.levels import LevelsLearner
from jnis.rare.learners.lines import LinesLearner
from jnis.rare.learners.planes import PlanesLearner
from jnis.rare.learners.search import DesignPointSearch
from jnis.rare.learners.shared import SharedLearner
from jnis.rare.lines import COST
from jnis.rare.method import EventMethod
from jnis.tails.maps import TailMaps
from jnis.tails.planes import TailPlanes

# Its steps are so cheap that a call's overhead would outweigh a shorter row.
PRODUCT_ROW = 512


def method_for(objective: Objective, name: object) -> Method:
    """For an integral, a mean or a posterior, by the option `method`."""
    if not isinstance(name, str) or name not in ("auto", "product"):
        raise ValueError(f'`method` must be "auto" or "product", got {name!r}.')
    if name == "product":
        return Method((ProductLearner(alone=True),), Terms(row=PRODUCT_ROW, rounds=8))
    dim, weighted = objective.dim, objective.self_normalized
    # A rotation of the scores makes a smooth function on a cube rough, which only pays where
    # there are more axes than Sobol points keep even.
    turns = not weighted and dim > (DIRECTIONS - 1 if objective.from_cube else 2)
    # On one axis, cells find their way to whatever a search would.
    by_cells_alone = dim == 1 and serve(objective)
    table: dict[Learner[Any], bool] = {
        Plain(with_slopes=turns and not objective.on_host): objective.proper,
        CellsLearner(): serve(objective),
        TurnedLearner(): turns,
        ProductLearner(): not (weighted or by_cells_alone),
        MapsLearner(): (dim <= MOST_DENSE or weighted) and not by_cells_alone,
    }
    learners = tuple(learner for learner, serves in table.items() if serves)
    coordinates = in_units if serve(objective) else in_straight_units
    return Method(learners, coordinates=coordinates, modelled=True)


def method_for_event(event: Objective, options: Options, lines: bool = True) -> Method:
    """For a probability. `rare/surrogate` stands by itself, as it has no sampler of the margin."""
    if options.n < 16 * COST:
        # There is no room for three evaluations to a uniform.
        return EventMethod((Plain(),), Terms())
    dense, many = event.dim <= MOST_DENSE, event.dim >= MANY_AXES
    # A user's controls need points that stand for themselves, and where the map from scores jumps,
    # a line is no line in the user's coordinates.
    lines = lines and not (options.control or event.base._has("jumps"))
    table: dict[Learner[Any], bool] = {
        DesignPointSearch(): dense,
        LinesLearner(): dense and lines,
        PlanesLearner(): many and not event.on_host,
        SharedLearner(): many,
        LevelsLearner(): dense,
    }
    return EventMethod(tuple(learner for learner, serves in table.items() if serves), lines=lines)


def method_for_tails() -> Method:
    """For the quantiles of a loss, and what lies beyond them."""
    return Method((TailMaps(), TailPlanes()), Terms(1 / 2, rounds=14))
