"""NumPyro's and SciPy's distributions, as ours.

A family that we have becomes ours, which runs on the device, is accurate far into the tails and
can be saved. Any other keeps its own methods.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.distributions.affine import Affine
from jnis.distributions.base import Distribution
from jnis.distributions.elementary import Cauchy, Exponential, Gumbel, HalfCauchy, Uniform, Weibull
from jnis.distributions.family import Family
from jnis.distributions.incomplete import Beta, Gamma, StudentT
from jnis.distributions.normal import LogNormal, Normal, TruncatedNormal
from jnis.inputs import as_real

# By SciPy's name: from the shape parameters to the distribution with loc 0 and scale 1.
_SCIPY: dict[str, Callable[..., Distribution]] = {
    "beta": Beta,
    "cauchy": Cauchy,
    "chi2": lambda df: Gamma(df / 2, 0.5),
    "expon": Exponential,
    "gamma": Gamma,
    "gumbel_r": Gumbel,
    "halfcauchy": HalfCauchy,
    "halfnorm": lambda: TruncatedNormal(low=0),
    "lognorm": lambda s: LogNormal(0, s),
    "norm": Normal,
    "rayleigh": lambda: Weibull(2, 2**0.5),
    "t": StudentT,
    "truncnorm": lambda a, b: TruncatedNormal(0, 1, a, b),
    "uniform": Uniform,
    "weibull_min": Weibull,
}
_NUMPYRO: dict[str, Callable[[Any], Distribution]] = {
    "Beta": lambda d: Beta(d.concentration1, d.concentration0),
    "Cauchy": lambda d: Cauchy(d.loc, d.scale),
    "Chi2": lambda d: Gamma(d.concentration, d.rate),
    "Exponential": lambda d: Exponential(d.rate),
    "Gamma": lambda d: Gamma(d.concentration, d.rate),
    "Gumbel": lambda d: Gumbel(d.loc, d.scale),
    "HalfCauchy": lambda d: HalfCauchy(d.scale),
    "HalfNormal": lambda d: TruncatedNormal(0, d.scale, 0),
    "LogNormal": lambda d: LogNormal(d.loc, d.scale),
    "MultivariateNormal": lambda d: Normal(d.loc, cov=d.covariance_matrix),
    "Normal": lambda d: Normal(d.loc, d.scale),
    "StudentT": lambda d: StudentT(d.df, d.loc, d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "Weibull": lambda d: Weibull(d.concentration, d.scale),
}


class FromSciPy(Family, static=("frozen",)):
    """A frozen continuous `scipy.stats` distribution, evaluated on the host."""

    frozen: Any
    lowest: ClassVar[float | None] = None

    @property
    def dim(self) -> int:
        return 1

    def _call(self, method: str, x: Array) -> Array:
        def on_host(x: Any) -> np.ndarray:
            return np.asarray(getattr(self.frozen, method)(np.asarray(x, float)), x.dtype)

        result = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(on_host, result, x, vmap_method="expand_dims")

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.where(lower < upper, self._call("ppf", lower), self._call("isf", upper))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._call("cdf", x), self._call("sf", x)

    def _log_density(self, x: Array) -> Array:
        return self._call("logpdf", x)

    def _support(self) -> tuple[Any, Any]:
        low, high = as_real(self.frozen.support(), "support")[:, None]
        return low, high


class FromNumPyro(Distribution):
    """A scalar NumPyro distribution that has `icdf`."""

    source: Any

    @property
    def dim(self) -> int:
        return 1

    def _transform(self, u: Array) -> Array:
        info = np.finfo(u.dtype)
        return self.source.icdf(jnp.clip(u, info.eps, 1 - info.eps)).astype(u.dtype)

    def _log_prob(self, x: Array) -> Array:
        inside = self.source.support(x)
        safe = jnp.where(inside, x, self.source.icdf(0.5))
        return jnp.where(inside, self.source.log_prob(safe), -jnp.inf)[..., 0]

    def _held(self) -> "FromNumPyro":
        # Any parameter might move the support.
        return self


def from_scipy(frozen: Any, name: str) -> Distribution:
    """A frozen, continuous, scalar distribution."""
    if not (
        hasattr(frozen, "dist") and hasattr(frozen, "logpdf") and np.ndim(frozen.ppf(0.5)) == 0
    ):
        raise TypeError(
            f"`{name}` must be a frozen, continuous scipy.stats distribution with scalar "
            "parameters, such as scipy.stats.norm(0, 1)."
        )
    if np.isnan(frozen.ppf(0.5)):
        raise ValueError(f"`{name}` has parameters that SciPy rejects.")
    if frozen.dist.name not in _SCIPY:
        return FromSciPy(frozen)
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    given = (
        {"loc": 0.0, "scale": 1.0}
        | dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
        | frozen.kwds
    )
    standard = _SCIPY[frozen.dist.name](*(given[shape] for shape in shapes))
    return Affine(standard, as_real([given["loc"]], "loc"), as_real([given["scale"]], "scale"))


def from_numpyro(source: Any, name: str) -> Distribution:
    """One of the families that we have, or any scalar distribution with `icdf`."""
    family = type(source).__name__
    if family in _NUMPYRO:
        return _NUMPYRO[family](source)
    if family.endswith("TruncatedDistribution") and type(source.base_dist).__name__ == "Normal":
        ends = getattr(source, "low", -np.inf), getattr(source, "high", np.inf)
        return TruncatedNormal(source.base_dist.loc, source.base_dist.scale, *ends)
    try:
        if source.batch_shape or source.event_shape or source.support.is_discrete:
            raise NotImplementedError
        jax.eval_shape(source.icdf, 0.5)
    except (NotImplementedError, ImportError):
        raise TypeError(
            f"`{name}`: NumPyro's {family} must be scalar and continuous, with a working `icdf`. "
            "List scalar distributions in jnis.Independent, or use the scipy.stats one."
        ) from None
    return FromNumPyro(source)
