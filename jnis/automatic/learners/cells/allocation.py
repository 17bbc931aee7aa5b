"""Share the final stage's points out among the cells, and among their pieces."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.evaluator import Evaluator
from jnis.automatic.learners.cells import nodes
from jnis.automatic.learners.fit import normalized
from jnis.automatic.proposals import interpolant, pieces
from jnis.automatic.proposals.base import Either, Proposal
from jnis.automatic.proposals.cells import GRAIN, Cells, Residual
from jnis.automatic.proposals.pieces import Pieces
from jnis.automatic.settings import NEEDLE_ROUNDS, WEIGHTY
from jnis.core.compiling import is_staging, step, tangent_only
from jnis.core.numerics import dot, total
from jnis.core.types import Boolean, Count
from jnis.engine.diagnostics import flag
from jnis.engine.status import Status

# Shares of the final stage's points: by the residual's size, by mass, by volume and evenly. The
# second row is for cells that are drawn from with no polynomials.
CELL_MIXES = ((0.8, 0.05, 0.05, 0.1), (0.05, 0.8, 0.1, 0.05))
# The share of a cell's residual that is spread evenly over its pieces, as nodes can miss a corner.
PIECE_FLOOR = 0.1
# A cell with less volume than this, whose polynomial is still wrong by `WEIGHTY` of the whole,
# holds a pole that is not integrable, or barely so.
POLE = 1e-6


def relative(sizes: Array, volumes: Array) -> Array:
    """Each cell's share of the outputs' size, from `sizes` `(C, k, j)` whose last is their own."""
    scale = dot(volumes, sizes[..., -1])
    return (sizes / jnp.where(scale > 0, scale, 1)[:, None]).sum(1) * volumes[:, None]


def _pieces(blended: Array, errors: Array, share: Array, dim: int) -> Pieces:
    """With this `share` of each cell's points going by the `errors`, and the rest by volume."""
    volumes, (by_error, sums) = pieces.volumes(dim), normalized(errors)
    share = jnp.where(sums > 0, (1 - PIECE_FLOOR) * share, 0)[:, None]
    before = np.tri(len(volumes) + 1, len(volumes), -1, errors.dtype).T
    ends = dot(volumes + share * (by_error - volumes), before)
    return Pieces(ends / ends[:, -1:], blended)


def _unresolved(cells: Cells, rough: Array) -> Array:
    """A cell that is too thin to cut, and still `rough`, may hold a pole. If that has the order
    1/2, the float on each side of it holds the root of its share of the cell."""
    grains = np.finfo(rough.dtype).eps * (cells.low + cells.width) / cells.width
    grains = jnp.where(cells.cuttable() | (cells.width == 0), 0, grains)
    return 2 * dot(rough, jnp.sqrt(grains.max(1)))


@step(once=True)
def shared(cells: Cells, sizes: Array | None, looked: Array) -> tuple[Cells, Array, Array, Array]:
    """With the shares of the final stage's points. `sizes` allow for what checks have shown.

    Also returns whether the integrand is a needle, 0 but for a region that this many plain points
    would seldom meet; a flag if it seems to diverge; and the residual's relative size.
    """
    assert cells.series is not None
    series, dim, volumes = lax.stop_gradient(cells.series), cells.low.shape[1], cells.width.prod(1)
    seen = interpolant.sizes(series, dim)
    sizes = seen if sizes is None else sizes
    columns = [own[..., :-1].sum(-1, keepdims=True) for own in (sizes, seen)]
    errors = [pieces.blend_errors(series, dim) * pieces.volumes(dim)] if dim > 1 else []
    found = relative(jnp.concatenate([*columns, *errors, sizes[..., -1:]], -1), volumes)
    rough, own, by_piece, mass = found[:, 0], found[:, 1], found[:, 2:-1], found[:, -1]
    pole = flag((rough > WEIGHTY) & (volumes < POLE), Status.HEAVY_TAIL)
    left = jnp.minimum(total(by_piece), own) if errors else own

    parts = jnp.stack([jnp.maximum(rough - own, 0) + left, mass, volumes, 1.0 * (volumes > 0)])
    sums, mixes = total(parts)[:, None], np.asarray(CELL_MIXES, mass.dtype)
    shares = dot(mixes, jnp.where(sums > 0, parts / sums, volumes))
    grains = jnp.ceil(shares * (GRAIN - 2 * len(mass))).astype(np.int32)
    grains = jnp.pad(jnp.cumsum(grains, 1, dtype=np.int32), ((0, 0), (1, 0)))
    # The last cell in use takes what rounding has left over.
    ends = jnp.where(grains == grains[:, -1:], 1, grains / GRAIN).astype(mass.dtype)
    located = jnp.where(left > 0, mixes[0, 0] * left / sums[0] / shares[0], 0)
    split = _pieces(left < own, by_piece, located, dim) if errors else None
    residual = Residual(ends[0], split, _unresolved(cells, rough))

    occupied, crowding = total(
        jnp.where(mass > 0, jnp.stack([volumes, (mass / sums[1]) ** 2 / volumes]), 0)
    )
    # A peak that only underflows to 0 is far narrower than the region where it does not.
    needle = (occupied * looked * NEEDLE_ROUNDS < 1) & (occupied * crowding < 5)
    return cells.replace(ends=ends[1], residual=residual), needle, pole, sums[0, 0]


def with_residual(cells: Cells, renewed: Boolean) -> Cells:
    """Cells that were kept. Unless their series have been `renewed`, the old shares stand."""
    residual = shared(cells, None, np.int32(0))[0].residual
    assert residual is not None
    ends = jnp.where(renewed, residual.ends, cells.ends)
    return cells.replace(residual=residual._replace(ends=ends))


def prepared(proposal: Proposal, evaluator: Evaluator, renewal: Count | None) -> Proposal:
    """A sampler whose cells, if any, have the polynomials of this objective and their gradient.

    Without that, a gradient would have all the variance of the integrand. Kept cells get new
    polynomials, in so many steps of `renewal`.
    """
    if isinstance(proposal, Either):
        first, second = (
            prepared(own, evaluator, renewal) for own in (proposal.first, proposal.second)
        )
        return proposal.replace(first=first, second=second)
    if not isinstance(cells := proposal, Cells):
        return proposal
    if renewal is not None:
        return with_residual(
            cells.replace(series=nodes.renewed(evaluator, cells, renewal)), renewal > 0
        )
    if cells.series is None or not is_staging():
        return cells
    if evaluator.objective.on_host:
        slope = tangent_only(lambda: nodes.reweighted(evaluator, cells))
    else:
        slope = tangent_only(lambda: nodes.renewed(evaluator, cells, nodes.renewal_steps(cells)[0]))
    return cells.replace(series=cells.series + slope)


def cells_in(proposal: Proposal) -> tuple[Cells, Boolean] | None:
    """The cells that a sampler holds, and whether it draws from them."""
    if not isinstance(proposal, Either):
        return (proposal, np.True_) if isinstance(proposal, Cells) else None
    for own, taken in ((proposal.first, proposal.is_first), (proposal.second, ~proposal.is_first)):
        if (found := cells_in(own)) is not None:
            return found[0], found[1] & taken
    return None
