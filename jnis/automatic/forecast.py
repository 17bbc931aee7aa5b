"""The one comparison: what error a sampler would have after the evaluations that are left.

It rests on rounds that were drawn before the sampler was fitted to them. Their points give the
variance of one term. Their rows show how much a net gains on that, and at what rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import real_dtype
from jnis.core.types import Real

# A short row says little of the rate. It is drawn towards this many bits for each doubling, as if
# they had been seen over this many doublings.
_USUAL_GAIN, _PRIOR_DOUBLINGS = 0.5, 2.0
_MOST_GAIN = 2.0  # that of a smooth integrand
_TELLING = 10  # effective points, with fewer of which a round shows neither a gain nor a mass
_SURE = 4.0  # standard errors by which one sampler's mass must fall short of another's


class Forecast(NamedTuple):
    """What a sampler's last rounds have shown. Variances are relative to the integrand's size."""

    log_variance: Array  # in bits: of one evaluation's term, less its controls
    gain: Array  # in bits: of a row over independent points
    doublings: Array  # from one point to a row
    unevenness: Array  # the relative variance of the terms' sizes, which a proposal can remove
    log_mass: Array  # the terms' mean size
    mass_error: Array  # relative
    met: Array  # whether measuring now would meet the tolerance sooner than learning more

    @classmethod
    def assumed(cls, variance: Real = np.inf) -> "Forecast":
        """With no round. By default nothing is known, and any measured sampler is better."""
        zero = np.zeros((), real_dtype())
        log2 = np.log2 if isinstance(variance, float) else jnp.log2
        return cls._make(
            [zero + log2(variance), zero, zero, zero + np.inf, zero, zero + np.inf, np.False_]
        )

    @classmethod
    def of_round(
        cls, variances: Array, size: Array, effective: Array, log_mass: Array, met: Array
    ) -> "Forecast":
        """From the `variances` of a point, of a row's mean, and of the terms' sizes."""
        (own, of_rows, unevenness), told = variances + 1e-30, effective > _TELLING
        gain = jnp.where(told, jnp.log2(own / (of_rows * size)), 0)
        # A few effective points have mostly missed the heaviest terms.
        log_variance = jnp.log2(own * (1 + (2 * _TELLING / effective) ** 2))
        log_variance = jnp.where(effective > 0, log_variance, np.inf)
        mass_error = jnp.where(told, effective**-0.5, np.inf)
        return cls(log_variance, gain, jnp.log2(size), unevenness, log_mass, mass_error, met)

    def after(self, earlier: "Forecast") -> "Forecast":
        """Pooled with the round before, which evens out the luck of either."""
        share = jnp.where(earlier.mass_error < np.inf, 0.5, 0)
        log_variance, gain = (
            jnp.where(share > 0, (new + old) / 2, new)
            for new, old in zip(self[:2], earlier[:2], strict=True)
        )
        return self._replace(log_variance=log_variance, gain=gain)

    def times(self, factor: Real) -> "Forecast":
        """With a variance that is larger by this factor."""
        return self._replace(
            log_variance=self.log_variance + jnp.log2(factor), unevenness=self.unevenness * factor
        )

    @property
    def headroom(self) -> Array:
        """The relative variance that a better proposal could remove."""
        return jnp.minimum(2**self.log_variance, self.unevenness)

    @property
    def rate(self) -> Array:
        """The bits that each doubling of a net gains on independent points."""
        gain = self.gain + _USUAL_GAIN * _PRIOR_DOUBLINGS
        return jnp.clip(gain / (self.doublings + _PRIOR_DOUBLINGS), 0, _MOST_GAIN)

    def error(self, count: Array, rival: "Forecast") -> Array:
        """The relative mean squared error after `count` evaluations.

        Mass that the `rival` has found, and this sampler has not, is a bias.
        """
        doublings = jnp.log2(jnp.maximum(count, 1).astype(self.gain.dtype))
        variance = 2 ** (self.log_variance - (1 + self.rate) * doublings)
        doubt = _SURE * (rival.mass_error + self.mass_error)
        short = jnp.clip(rival.log_mass - self.log_mass - doubt, 0, 1)
        return variance + jnp.nan_to_num(short) ** 2
