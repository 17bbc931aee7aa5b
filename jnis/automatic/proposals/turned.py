"""Many axes, turned so that the directions that matter come first.

    z = Q y,    y[0] ~ a polygon,    y[1:] ~ N(0, I).

Sobol points are most even on their first axes. Q is a product of a few reflections, so a point
costs time in proportion to its dimension.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic.objective import Objective
from jnis.automatic.proposals.base import Drawn, Proposal
from jnis.automatic.proposals.product import Product
from jnis.core.compiling import step
from jnis.core.numerics import dot, log_standard_normal, normal_score, total, with_first_row
from jnis.core.pytree import Node

_QUADRATIC = 4  # first axes whose low polynomials serve as controls


class Rotation(Node):
    """`Q = (I - V T Vᵀ) S`: Householder's reflections in Schreiber and Van Loan's form."""

    mirrors: Array  # V, (d, K)
    coupling: Array  # T, (K, K)
    signs: Array  # the diagonal of S, (d,)

    @classmethod
    def along(cls, directions: Array) -> "Rotation":
        """Its first axes are the columns of `directions`, each less its part in those before."""
        (dim, count), packed = directions.shape, jnp.linalg.qr(directions, mode="raw")[0].T
        mirrors = jnp.tril(packed, -1) + np.eye(dim, count, dtype=packed.dtype)
        gram, eye = dot(mirrors.T, mirrors), np.eye(count, dtype=packed.dtype)
        coupling = lax.linalg.triangular_solve(gram * (1 - eye / 2), eye, left_side=True)
        bare = cls(mirrors, coupling, jnp.ones(dim, packed.dtype))
        signs = jnp.where(total(bare.axes() * directions, 0) < 0, -1, 1)
        return bare.replace(signs=bare.signs.at[:count].multiply(signs))

    def place(self, y: Array) -> Array:
        """`Q y`, for points `(d, m)`."""
        y = self.signs[:, None] * y
        return y - dot(self.mirrors, dot(self.coupling, dot(self.mirrors.T, y)))

    def whiten(self, z: Array) -> Array:
        """The inverse of `place`."""
        y = z - dot(self.mirrors, dot(self.coupling.T, dot(self.mirrors.T, z)))
        return self.signs[:, None] * y

    def axes(self) -> Array:
        """The first K columns of Q."""
        return self.place(jnp.eye(len(self.signs), len(self.coupling), dtype=self.mirrors.dtype))


class Turned(Proposal):
    """See the module."""

    rotation: Rotation
    first: Product  # on one axis

    def controls(self, objective: Objective) -> int:
        return 3 * min(_QUADRATIC, len(self.rotation.signs)) + 1

    @step(2)
    def ask(self, u: Array, controls: int = 1) -> Drawn:
        """The controls are Hermite polynomials times the weight. They take out the bulk of a nearly
        constant integrand, which the weight would otherwise make uneven."""
        first = self.first.ask(u[:1])
        y = with_first_row(first.z, normal_score(u, 1 - u))
        log_weights, own = log_standard_normal(first.z) - first.log_proposal, y[:_QUADRATIC]
        terms = jnp.vstack([own, own**2 - 1, own[0] * own[1:], own[0] ** 3 - 3 * own[0]])
        control = jnp.vstack([jnp.expm1(log_weights), jnp.exp(log_weights) * terms])
        z = self.rotation.place(y)
        # From z itself, so that its rounding cancels in the weight.
        return Drawn(
            z, log_standard_normal(z) - log_weights, control if controls > 1 else control[0]
        )

    def draw(self, u: Array) -> Array:
        return self.ask(u).z

    def log_prob(self, z: Array) -> Array:
        y = self.rotation.whiten(z)
        return self.first.log_prob(y[:1]) + log_standard_normal(y[1:])
