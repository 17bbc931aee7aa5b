"""Products of polygons, whose fine knots follow jumps, kinks and ends as smooth maps cannot."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from jax import Array

from jnis.arrays import eigh, largest, xp
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.frames import Frames
from jnis.automatic.knots import adaptive_knots
from jnis.automatic.triangular_fit import Weighted
from jnis.numerics import dot, log_standard_normal, normal_score, normal_tails, settle
from jnis.polygon.low_rank import fit_low_rank

if TYPE_CHECKING:
    from jnis.automatic.learn import Pilot

_STEPS = 6
_KNOTS = (9, 33)  # the least and most on an axis
_POINTS_PER_KNOT = 56
_UNSCREENED = 12  # with more axes than this, those that look flat are left flat


class FramedPolygon(Candidate):
    """A polygon on the unit cube, carried to normal scores and then through one frame.

    With flat heights it is exactly a normal, and beyond its outer knots its tails are normal.
    """

    frame: Frames
    polygon: Any

    @classmethod
    def in_frame(cls, frame: Frames, points: Weighted, pooled: int) -> Self:
        """A product on adaptive knots, as many as `pooled` points can support."""
        z, weights, log_scale = points
        size = int(np.clip(pooled // _POINTS_PER_KNOT + 1, *_KNOTS))
        knots = adaptive_knots(frame.whiten(z), weights, size)
        v, log_normal = _cube_scores(frame, z)
        shares, screen = xp.ones_like(weights)[None], len(z) > _UNSCREENED
        return cls(
            frame, fit_low_rank(knots, v, weights, log_scale + log_normal, shares, _STEPS, screen)
        )

    def draw(self, u: Array) -> Array:
        v = self.polygon.draw(u)
        return self.frame.place(normal_score(v, 1 - v))

    def log_prob(self, z: Array) -> Array:
        v, log_normal = _cube_scores(self.frame, z)
        return self.polygon.log_prob(v) + log_normal


def _cube_scores(frame: Frames, z: Array) -> tuple[Array, Array]:
    """Where points lie in a frame's unit cube, and the log density of the frame's own normal."""
    y = frame.whiten(z)
    return settle(normal_tails(y)[0]), log_standard_normal(y) - frame.log_det


class Product(FramedPolygon):
    """On the coordinate axes. Its frame is no narrower than N(0, I), so its tails are safe."""

    defended: ClassVar[bool] = False

    @classmethod
    def suits(cls, pilot: "Pilot") -> Any:
        return pilot.improvable

    @classmethod
    def fit(cls, pilot: "Pilot") -> Self:
        whole = pilot.whole()
        frame = Frames.diagonal(whole.mean, xp.maximum(whole.std(), 1) ** 1.25)
        return cls.in_frame(frame, pilot.pool.points(), pilot.pool.weights.size)


class PrincipalProduct(FramedPolygon):
    """On the target's principal axes, those that differ most from N(0, I) first."""

    @classmethod
    def suits(cls, pilot: "Pilot") -> Any:
        return pilot.dim > 1 and pilot.improvable

    @classmethod
    def fit(cls, pilot: "Pilot") -> Self:
        whole = pilot.whole()
        mean, dim = whole.mean, len(whole.mean)
        # The mean settles the direction among axes of equal variance.
        pull = mean[:, None] * mean / (1 + (mean**2).sum())
        cov = dot(whole.root, whole.root.T)
        axes = eigh(cov - 0.05 * xp.trace(cov) / dim * pull)[1]
        variances = xp.maximum((dot(axes.T, whole.root) ** 2).sum(1), np.finfo(cov.dtype).tiny)
        order = largest(dot(mean, axes) ** 2 + variances - xp.log(variances), dim)
        frame = Frames.of(mean, (axes * xp.sqrt(variances))[:, order]).widened(1 + 0.3 / dim)
        return cls.in_frame(frame, pilot.pool.points(), pilot.pool.weights.size)
