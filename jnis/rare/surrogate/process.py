"""A Gaussian process on the normal scores, for the margins of one or more members.

Its kernel is Matérn's 5/2 with one length an axis, plus trends that are linear in the scores, in
their squares and in the user's own inputs. It is fitted to `asinh(margin / warp)`, which keeps the
sign and tames the far field. The members share the kernel, and each has its own amplitude.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jnis.automatic.learners.fit import inverse_root
from jnis.core.numerics import dot, total
from jnis.core.pytree import Node, either
from jnis.core.tables import lookup
from jnis.core.types import Count
from jnis.rare.surrogate.settings import KERNEL_RATE

# A step in the margin is flagged from this share of its usual size. Finer ones are rounding.
COARSE_STEP = 0.01
SCORES = np.linspace(-8, 8, 1025)  # at which the user's inputs are tabulated
_FURTHEST = 6.0  # of a kernel's log parameter from its prior's centre. Rounding prevails beyond
OPTIMIZER = optax.adam(KERNEL_RATE, b1=0.8, b2=0.95)


class Kernel(NamedTuple):
    """The logs of its parameters, each relative to its prior's centre."""

    lengths: Array  # (d,)
    trends: Array  # (3,)
    nugget: Array
    warp: Array


class Calls(NamedTuple):
    """The margin's evaluations so far."""

    z: Array  # (d, N)
    margins: Array  # (members, N)
    number: Array

    @property
    def made(self) -> Array:
        """Which are in use."""
        return jnp.arange(self.z.shape[1]) < self.number

    @property
    def sound(self) -> Array:
        """Which have given a number."""
        return self.made & ~jnp.isnan(self.margins).any(0)

    def step(self) -> tuple[Array, Array]:
        """Each member's greatest failing and least safe margin, if several calls tie on either.

        The margin then comes in steps, as a rounded or a binary one does. Otherwise both are 0.
        """
        failing = self.margins <= 0
        below = jnp.where(self.sound & failing, self.margins, -np.inf).max(1)
        above = jnp.where(self.sound & ~failing, self.margins, np.inf).min(1)
        on_either = (self.margins == below[:, None]) | (self.margins == above[:, None])
        tied = ((on_either & self.sound).sum(1) > 2) & (self.sound & failing).any(1)
        return either(tied & (above < np.inf), (below, above), (0, 0))


class Process(Node):
    """The posterior."""

    kernel: Kernel
    inputs: Array  # (d, len(SCORES)): the user's, standardized
    units: Array  # (members,): the margins' usual sizes
    z: Array  # (d, N)
    unmix: Array  # (N, N): the inverse root of their covariance, with zeros for those not in use
    duals: Array  # (members, N)
    amplitudes: Array  # (members,)

    def warped(self, margins: Array) -> Array:
        """What is modelled."""
        return jnp.arcsinh(self._ratios(margins))

    def _ratios(self, margins: Array) -> Array:
        return jnp.clip(margins / self.units[:, None], -1e4, 1e4) * jnp.exp(-self.kernel.warp)

    def _features(self, z: Array) -> Array:
        dim, count = self.inputs.shape
        place = (z - float(SCORES[0])) / float(SCORES[1] - SCORES[0])
        cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, count - 2)
        index = cell.astype(np.int32) + count * np.arange(dim, dtype=np.int32)[:, None]
        left, right = (lookup(self.inputs.ravel()[side:], index) for side in (0, 1))
        kinds = jnp.stack([z, z * z / 8, left + (place - cell) * (right - left)])
        kinds *= jnp.exp(self.kernel.trends)[:, None, None] / (4 * dim) ** 0.5
        constant = jnp.full_like(z[:1], 1 + jnp.exp(self.kernel.trends).sum())
        return jnp.vstack([constant, kinds.reshape(3 * dim, -1)])

    def covariance(self, first: Array, second: Array) -> Array:
        """A priori, between points `(d, m)`, in units of the amplitude."""
        lengths = 2 * len(first) ** 0.5 * jnp.exp(self.kernel.lengths)[:, None]
        a, b = first / lengths, second / lengths
        squares = total(a * a, 0)[:, None] + total(b * b, 0) - 2 * dot(a.T, b)
        return _matern(squares) + dot(self._features(first).T, self._features(second))

    def noise(self, z: Array) -> tuple[Array, Array]:
        """The prior variance at points, and the nugget's, which also keeps rounding in check."""
        prior = 1 + total(self._features(z) ** 2, 0)
        return prior, jnp.exp(2 * self.kernel.nugget - 8) + float(
            np.finfo(z.dtype).eps
        ) ** 0.67 * prior

    def means(self, z: Array) -> Array:
        """`(members, m)`."""
        return dot(self.duals, self.covariance(self.z, z))

    def predicted(self, z: Array) -> tuple[Array, Array]:
        """The means and deviations of calls at these points, `(members, m)`."""
        cross, (prior, noise) = self.covariance(self.z, z), self.noise(z)
        variance = jnp.maximum(prior - total(dot(self.unmix, cross) ** 2, 0), 0) + noise
        return dot(self.duals, cross), self.amplitudes[:, None] * jnp.sqrt(variance)

    def correlations(self, z: Array) -> Array:
        """Between the errors at these points."""
        known = dot(self.unmix, self.covariance(self.z, z))
        own = self.covariance(z, z) - dot(known.T, known) + jnp.diag(2 * self.noise(z)[1])
        scales = lax.rsqrt(jnp.maximum(jnp.diagonal(own), 1e-30))
        return jnp.clip(own * scales * scales[:, None], -1, 1)

    def _centred(self, calls: Calls) -> Array:
        """The margins, less the middle of any step at the boundary, where the model crosses 0."""
        middle = jnp.nan_to_num(sum(calls.step()) / 2, neginf=0)
        return jnp.where(calls.sound, calls.margins - middle[:, None], 0)

    def cannot_follow(self, calls: Calls) -> Array:
        """Whether a margin has a large step at the boundary, or is flat wherever it fails.

        The model is then too sure of itself, and a correction seeks its errors in the wrong places.
        """
        below, above = calls.step()
        flat = below == jnp.where(calls.sound, calls.margins, np.inf).min(1)
        return ((above > 0) & (flat | (above - below > COARSE_STEP * self.units))).any()

    def _system(self, calls: Calls) -> tuple[Array, Array]:
        """The calls' covariance and values. One that is not in use stands by itself."""
        sound = calls.sound
        matrix = self.covariance(calls.z, calls.z) * sound * sound[:, None]
        matrix += jnp.diag(jnp.where(sound, self.noise(calls.z)[1], 1))
        return matrix, self.warped(self._centred(calls))

    def given(self, calls: Calls) -> "Process":
        """Conditioned on the calls."""
        matrix, values = self._system(calls)
        unmix = inverse_root(matrix) * calls.sound
        whitened = dot(values, unmix.T)
        amplitudes = jnp.sqrt(total(whitened**2) / jnp.maximum(calls.sound.sum(), 1)) + 1e-12
        return self.replace(
            z=calls.z, unmix=unmix, duals=dot(whitened, unmix), amplitudes=amplitudes
        )


@jax.custom_jvp
def _matern(squares: Array) -> Array:
    r = jnp.sqrt(5 * jnp.maximum(squares, 0))
    return (1 + r + r * r / 3) * jnp.exp(-r)


def _matern_tangent(tangent: Array, _: Array, squares: Array) -> Array:
    r = jnp.sqrt(5 * jnp.maximum(squares, 0))
    return -5 / 6 * (1 + r) * jnp.exp(-r) * tangent


_matern.defjvps(_matern_tangent)


def _loss(kernel: Kernel, process: Process, calls: Calls) -> Array:
    """It has the gradient of the negative log posterior, without one through the factorization."""
    own = process.replace(kernel=kernel)
    (matrix, values), fitted = own._system(calls), lax.stop_gradient(own.given(calls))
    scaled = fitted.duals / fitted.amplitudes[:, None]
    slopes = len(scaled) * dot(fitted.unmix.T, fitted.unmix) - dot(scaled.T, scaled)
    ratios = own._ratios(own._centred(calls))
    jacobian = calls.sound * (jnp.log1p(ratios**2) / 2 + kernel.warp)
    fit = (slopes * matrix).sum() / 2 + (
        values * scaled / fitted.amplitudes[:, None] + jacobian
    ).sum()
    alike = ((kernel.lengths - kernel.lengths.mean()) ** 2).sum() / 2
    rest = jnp.hstack([kernel.lengths.mean(), kernel.trends / 2, kernel.nugget / 3, kernel.warp])
    return fit + alike / 1.5**2 + (rest**2).sum() / 8


def fitted(
    process: Process, state: optax.OptState, calls: Calls, steps: Count
) -> tuple[Process, optax.OptState]:
    """With its kernel after more `steps` of the optimizer, which has this `state`."""

    def one_step(
        _: object, carried: tuple[Kernel, Kernel, optax.OptState]
    ) -> tuple[Kernel, Kernel, optax.OptState]:
        kernel, last, state = carried
        slopes = jax.grad(_loss)(kernel, process, calls)
        moves, new = OPTIMIZER.update(slopes, state)
        moved = optax.apply_updates(kernel, moves)
        moved = jax.tree.map(lambda own: jnp.clip(own, -_FURTHEST, _FURTHEST), moved)
        # A narrower warp would turn the margin into its sign.
        moved = moved._replace(warp=jnp.maximum(moved.warp, -2))
        sound = jnp.isfinite(optax.tree.norm(slopes))
        return either(
            sound, (moved, kernel, new), (last._replace(nugget=last.nugget + 1), last, state)
        )

    kernel, _, state = lax.fori_loop(0, steps, one_step, (process.kernel, process.kernel, state))
    return process.replace(kernel=kernel), state


def conditioned(process: Process, calls: Calls) -> Process:
    """`given` the calls, with as large a nugget as the factorization needs."""

    def broken(own: Process) -> Array:
        return jnp.isnan(own.amplitudes).any() & (own.kernel.nugget < 2 * _FURTHEST)

    def again(own: Process) -> Process:
        return own.replace(kernel=own.kernel._replace(nugget=own.kernel.nugget + 1)).given(calls)

    kernel = process.kernel._replace(nugget=process.kernel.nugget - 1)
    unfitted = process.replace(kernel=kernel, amplitudes=process.amplitudes + np.nan)
    return lax.while_loop(broken, again, unfitted)
