"""A mixture of triangular polygon maps: the proposal of every pilot round, and a candidate."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jnis.arrays import cond, each, hosted, largest, mapped_where, only, put, repeat, xp
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.frames import Frames
from jnis.automatic.triangular import TriangularMap, leader_count
from jnis.automatic.triangular_fit import Weighted, refitted_map
from jnis.distributions.mixture import pick
from jnis.numerics import dot, normal_score, settle, with_first_row
from jnis.polygon.low_rank import log_blend
from jnis.pytree import either, take

if TYPE_CHECKING:
    from jnis.automatic.learn import Pilot

_LEAST_WIDENING = 0.12  # makes smooth weights vanish at the cube's faces, as Sobol points like
_WIDENING = 1.6  # shared among the axes, it costs a round about a third of its effective points
_MOST_PADDING = 1 / 8
_UNPADDED = 0.01  # a misfit so small that the maps have no part of the target to miss
_FAR = 1000.0  # the largest weight that a final stage is sure to meet
POOR = 0.3  # the misfit from which a map is tried afresh in a new frame, and another is added
_WEIGHTY = 0.01
_FAINT = 1e-9  # a weight below which a map is dropped


class Maps(Candidate):
    """R maps, of which those with weight are in use."""

    maps: TriangularMap  # a stack
    weights: Array  # (R,), summing to 1
    widening: Array  # (d, 1), of their tails
    padding: Array  # the share of wide normals in their frames, for where a map bends the wrong way

    @classmethod
    def normals(cls, frames: Frames, weights: Array) -> "Maps":
        """A mixture of the normals of `frames`."""
        return cls(
            each(TriangularMap.normal, frames),
            weights,
            xp.zeros_like(frames.mean[:1].T),
            xp.zeros(()),
        )

    @classmethod
    def fit(cls, pilot: "Pilot") -> "Maps":
        """The rounds have fitted it. Their wide tails show what it may yet miss."""
        points = pilot.pool.points()
        risk = cond(
            pilot.pool.informed,
            lambda: _excess(points.weights, pilot.maps._own(points)[0], _FAR).sum(),
            lambda: xp.ones(()),
        )
        return pilot.maps.guarded(risk)

    def guarded(self, misfit: Any) -> "Maps":
        """With as much room for error as a fit this poor can afford.

        A widening a adds about `a⁴` of variance on each axis. Light maps get more than their
        share. Padding comes in powers of two, like the defensive share.
        """
        misfit, dim = xp.clip(misfit, 0, 1), self.maps.shift.shape[1]
        # The leaders set the others' scales, and have the long tails.
        sharing = np.where(np.arange(dim) < leader_count(dim), leader_count(dim) + 1, dim)[:, None]
        widening = xp.maximum(_WIDENING * misfit**0.25 / sharing**0.5, _LEAST_WIDENING)
        padding = xp.minimum(2 ** xp.ceil(xp.log2(misfit)), _MOST_PADDING) * (misfit > _UNPADDED)
        weights = self.weights ** (1 - xp.sqrt(misfit) / 2)
        return Maps(self.maps, weights / weights.sum(), widening, padding)

    def _each_in_use(self, step: Any, state: Any) -> Any:
        def guarded(r: Any, state: Any) -> Any:
            return cond(
                self.weights[r] > 0, lambda: step(r, take(self.maps, r), state), lambda: state
            )

        return repeat(len(self.weights), guarded, state)

    def draw(self, u: Array) -> Array:
        shares = xp.concatenate([self.padding * self.weights, (1 - self.padding) * self.weights])
        index, rest = pick(shares, u[0])
        u = settle(with_first_row(rest, u))
        e = settle(normal_score(u, 1 - u))

        def add(r: Any, own: TriangularMap, z: Array) -> Array:
            z = mapped_where(
                index == r + len(self.weights), lambda e: own.draw(e, self.widening), e, z
            )
            return mapped_where(index == r, _pad(own).place, e, z)

        return self._each_in_use(add, xp.zeros_like(u))

    def _blend(self, z: Array, log_prob: Callable[[TriangularMap], Array]) -> tuple[Array, Array]:
        """The log of the weighted sum of a density for each map, and each one's share `(R, m)`."""
        terms = xp.zeros((len(self.weights), z.shape[1]))
        terms = self._each_in_use(
            lambda r, own, terms: put(terms, r, log_prob(own), reuse=True), terms
        )
        used = only(self.weights > 0, (terms.T, self.weights))
        log_density, shares = log_blend(used[0].T, used[1])
        return log_density, put(terms, self.weights > 0, shares, reuse=True) if hosted() else shares

    def log_prob(self, z: Array) -> Array:
        def padded(own: TriangularMap) -> Array:
            main = own.log_prob(z, self.widening)

            def both() -> Array:
                shares = xp.stack([self.padding, 1 - self.padding])
                return log_blend(xp.stack([_pad(own).log_prob(z), main]), shares)[0]

            return cond(self.padding > 0, both, lambda: main)

        return self._blend(z, padded)[0]

    def _own(self, points: Weighted) -> tuple[Array, Array]:
        """The weights that the bare maps give `points`, and each map's share of them."""
        log_density, shares = self._blend(points.z, lambda own: own.log_prob(points.z, 1e-3))
        return xp.exp(xp.minimum(log_density + points.log_scale, 0)), shares

    def excess(self, points: Weighted) -> Array:
        """Each point's part of the misfit: the relative variance of the target's weights."""
        return _excess(points.weights, self._own(points)[0])

    def split(self, points: Weighted) -> "Maps":
        """With a spare map, if there is one, at the point that the others serve worst."""
        own, shares = self._own(points)
        worst = xp.argmax(_excess(points.weights, own))
        frame = take(self.maps.frame, xp.argmax(shares[:, worst]))
        dim, slot = len(frame.mean), xp.argmin(self.weights)
        new = TriangularMap.normal(frame.widened(0.5 ** (1 / dim)).replace(mean=points.z[:, worst]))
        wanted = (np.arange(len(self.weights)) == slot) & (self.weights == 0)
        weights = xp.where(wanted, 0.5 / (self.weights > 0).sum(), self.weights)
        maps = either(wanted, each(lambda _: new, self.weights), self.maps)
        return self.replace(maps=maps, weights=weights / weights.sum())

    def refitted(self, points: Weighted, afresh: Any, zoom: Any) -> "Maps":
        """One step of EM: every map is fitted to its share of the target."""
        own, shares = self._own(points)
        masses, own_masses = dot(shares, points.weights), dot(shares, own)
        # Both sums have the same noise once the fit is good, and it cancels in their ratio.
        ratio = masses / own_masses * self.weights
        masses = xp.where(abs(own_masses / self.weights - 1) < 0.3, ratio, masses)
        masses = xp.where(masses > _FAINT, masses, 0)

        def refit(row: tuple[TriangularMap, Array, Array, Array]) -> TriangularMap:
            old, share, weight, mass = row

            def fit() -> TriangularMap:
                weights, v = share * points.weights, share * own / weight
                weights /= weights.sum()
                mine = only(~(share < 1e-6 * share.max()), points._replace(weights=weights))
                poor = afresh | ~(_excess(weights, v).sum() < POOR)
                new = refitted_map(old, mine, poor, zoom)
                return either(new.is_finite(), new, old)

            return cond(mass > 0, fit, lambda: old)

        maps = each(refit, (self.maps, shares, self.weights, masses))
        return self.replace(maps=maps, weights=masses / masses.sum())

    def seams(self) -> Any:
        return (self.weights > _WEIGHTY).sum(dtype=np.int32) - 1

    def heaviest(self) -> Frames:
        """The frame of the map with most weight."""
        return take(self.maps.frame, largest(self.weights, 1)[0])


def _pad(own: TriangularMap) -> Frames:
    return own.frame.widened(1 + len(own.shift) ** -0.5)


def _excess(weights: Array, own: Array, most: float = 5.0) -> Array:
    """A point that the maps all but miss counts as a weight of `most` would."""
    return (weights - own) ** 2 / (own + weights / most + 1e-30)
